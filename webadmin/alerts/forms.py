from django import forms
from django.core.validators import validate_email

from webadmin.alerts.carriers import check_webhook
from webadmin.alerts.conditions import CONDITIONS

_MAX_THRESHOLD = 100_000
_WEEK_MINUTES = 7 * 24 * 60
_MAX_SILENCE_HOURS = 90 * 24


class RuleForm(forms.Form):
    is_enabled = forms.BooleanField(label="Raise this alert", required=False)
    threshold = forms.IntegerField(min_value=1, max_value=_MAX_THRESHOLD)
    hold_minutes = forms.IntegerField(
        label="Minutes that it must last",
        min_value=0,
        max_value=_WEEK_MINUTES,
        help_text="A trouble that ends sooner raises nothing.",
    )


class SilenceForm(forms.Form):
    kind = forms.ChoiceField(
        choices=[("", "Any"), *((kind, each.title) for kind, each in CONDITIONS.items())],
        required=False,
    )
    subject = forms.CharField(
        max_length=128, required=False, help_text="A laptop, server or volume. Empty means any."
    )
    hours = forms.IntegerField(min_value=1, max_value=_MAX_SILENCE_HOURS, initial=24)
    reason = forms.CharField(max_length=200, required=False)


class RecipientForm(forms.Form):
    address = forms.CharField(
        label="E-mail address or webhook URL",
        max_length=2000,
        widget=forms.TextInput({"autofocus": True, "autocomplete": "off"}),
    )

    def clean_address(self) -> str:
        address: str = self.cleaned_data["address"]
        if "://" in address:
            self.cleaned_data["host"] = check_webhook(address)[:254]
        else:
            validate_email(address if len(address) <= 254 else "")
        return address
