from typing import Any

from django import forms
from django.contrib.auth.forms import AuthenticationForm
from django.core.exceptions import ValidationError
from django.http import HttpRequest

from cluster.commands import humane_duration
from webadmin.accounts import throttle
from webadmin.accounts.models import Group, Role, User
from webadmin.accounts.people import MAX_TOKEN_DAYS, Profile
from webadmin.accounts.tokens import DEFAULT_LIFETIME
from webadmin.core.editing import name_field

THROTTLED = "throttled"

_NEW_PASSWORD = forms.PasswordInput({"autocomplete": "new-password"})


def _require_attempt(request: HttpRequest, username: str) -> None:
    if not throttle.admit(request, username):
        wait = humane_duration(throttle.WINDOW.total_seconds())
        raise ValidationError(f"Too many wrong passwords. Try again in {wait}.", THROTTLED)


class LoginForm(AuthenticationForm):
    def clean(self) -> dict[str, Any]:
        if self.errors or self.request is None:
            return self.cleaned_data
        _require_attempt(self.request, self.cleaned_data["username"])
        cleaned = super().clean()
        throttle.forgive(self.request, cleaned["username"])
        return cleaned


class ProfileForm(forms.Form):
    full_name = forms.CharField(required=False)
    email = forms.EmailField(required=False)
    role = forms.ChoiceField(choices=Role.choices, initial=Role.USER)
    groups = forms.ModelMultipleChoiceField(
        Group.objects.all(), required=False, widget=forms.CheckboxSelectMultiple
    )
    is_active = forms.BooleanField(
        label="Active",
        required=False,
        initial=True,
        help_text="Otherwise neither they nor their laptops can connect.",
    )

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        if not Group.objects.exists():
            self.fields["groups"].widget = forms.MultipleHiddenInput()

    def profile(self) -> Profile:
        return Profile(**{name: self.cleaned_data[name] for name in ProfileForm.base_fields})


class UserForm(ProfileForm):
    username = name_field("It goes into certificates and ACLs, and cannot be changed.")
    password = forms.CharField(
        required=False,
        strip=False,
        widget=_NEW_PASSWORD,
        help_text="Leave it empty for someone who has laptops, but never logs in here.",
    )
    field_order = ["username", "full_name", "email", "password"]


class PasswordForm(forms.Form):
    password = forms.CharField(
        label="New password",
        strip=False,
        widget=_NEW_PASSWORD,
        help_text="At least 8 characters, and not a common one.",
    )
    again = forms.CharField(label="The same again", strip=False, widget=_NEW_PASSWORD)

    def clean_again(self) -> None:
        if self.cleaned_data["again"] != self.cleaned_data.get("password"):
            raise ValidationError("The two differ.")


class OwnPasswordForm(PasswordForm):
    present = forms.CharField(
        label="Present password",
        strip=False,
        widget=forms.PasswordInput({"autocomplete": "current-password"}),
    )
    field_order = ["present"]

    def authenticate(self, request: HttpRequest, user: User) -> None:
        _require_attempt(request, user.username)
        if not user.check_password(self.cleaned_data["present"]):
            raise ValidationError({"present": "That is not your password."})
        throttle.forgive(request, user.username)


class MembersForm(forms.Form):
    members = forms.ModelMultipleChoiceField(
        User.objects.all(), required=False, widget=forms.CheckboxSelectMultiple
    )


class GroupForm(MembersForm):
    name = name_field("ACLs use it, so it cannot be changed.")
    field_order = ["name"]


class TokenForm(forms.Form):
    name = forms.CharField(max_length=100, help_text="What will use it.")
    days = forms.IntegerField(
        label="Days until it expires",
        initial=DEFAULT_LIFETIME.days,
        min_value=1,
        max_value=MAX_TOKEN_DAYS,
    )
