from django import forms

from cluster.volume import acl
from cluster.volume.limits import MAX_PRINCIPAL_CHARACTERS

_RIGHTS = {
    acl.READ: "r: read files",
    acl.LOOKUP: "l: list names",
    acl.INSERT: "i: insert names",
    acl.DELETE: "d: delete names",
    acl.WRITE: "w: write files",
    acl.LOCK: "k: lock files",
    acl.ADMINISTER: "a: administer this ACL",
}


class GrantForm(forms.Form):
    who = forms.CharField(
        label="User or group",
        max_length=MAX_PRINCIPAL_CHARACTERS,
        help_text=f"Or {acl.ANY_USER}, for everyone. A line that exists is replaced.",
    )
    rights = forms.TypedMultipleChoiceField(
        choices=_RIGHTS.items(),
        coerce=int,
        required=False,
        initial=[acl.READ, acl.LOOKUP],
        widget=forms.CheckboxSelectMultiple,
    )
    negative = forms.BooleanField(
        label="Deny these rights", required=False, help_text="A denial wins over every grant."
    )

    def grant(self) -> acl.Grant:
        cleaned = self.cleaned_data
        return acl.Grant(cleaned["who"], sum(set(cleaned["rights"])), cleaned["negative"])
