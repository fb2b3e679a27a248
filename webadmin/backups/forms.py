from django import forms
from django.forms.utils import ErrorList
from django.http import QueryDict

from webadmin.backups.models import Backup, Target
from webadmin.inventory.models import Volume, Vsg

_PLACE = ["name", "address"]
_SFTP = ["host_key"]
_S3 = ["endpoint", "region", "access_key_id"]
_RETENTION = ["keep_last", "keep_daily", "keep_weekly", "keep_monthly"]


class SecretArea(forms.Textarea):
    """A private key has several lines, which a password field would join."""

    def format_value(self, value: object) -> None:
        return None


class TargetForm(forms.ModelForm[Target]):
    secret = forms.CharField(
        required=False,
        max_length=20_000,
        widget=SecretArea({"rows": 2, "autocomplete": "off", "spellcheck": "false"}),
        help_text="SFTP's password or private key, or S3's secret key. It is never shown again.",
    )

    class Meta:
        model = Target
        fields = [*_PLACE, "is_default", *_SFTP, *_S3, *_RETENTION]
        labels = {
            "is_default": "Use it unless a job names another",
            "host_key": "SFTP host key",
            "endpoint": "S3 endpoint",
            "region": "S3 region",
            "access_key_id": "S3 access key id",
        }
        help_texts = {
            "address": "/folder on the workers' host, sftp://user@host/folder or s3://bucket/folder.",
            "host_key": "Leave it empty at first, and the server's own is shown for you to check.",
        }

    def _get_validation_exclusions(self) -> set[str]:
        """Choosing a new default takes that from the old one."""
        return {*super()._get_validation_exclusions(), "is_default"}  # type: ignore[misc]

    def sections(self) -> list[tuple[str, list[tuple[forms.BoundField, ErrorList]]]]:
        names = {
            "": [*_PLACE, "is_default"],
            "Access to SFTP or S3": ["secret", *_SFTP, *_S3],
            "Encryption": ["encrypt", "key"],
            "Backups to keep of each volume": _RETENTION,
        }
        return [
            (title, [(self[name], self[name].errors) for name in some])
            for title, some in names.items()
            if some[0] in self.fields
        ]


class NewTargetForm(TargetForm):
    encrypt = forms.BooleanField(
        label="Encrypt the backups",
        required=False,
        initial=True,
        help_text="They hold every file and the cluster's authority. This cannot be changed later.",
    )
    key = forms.CharField(
        required=False,
        widget=forms.PasswordInput({"autocomplete": "off"}),
        help_text="Only for a place that holds encrypted backups already.",
    )


class BackUpForm(forms.Form):
    volume = forms.ModelChoiceField(
        Volume.objects.all(), to_field_name="name", required=False, empty_label="Every volume"
    )
    target = forms.ModelChoiceField(Target.objects.all(), to_field_name="name", empty_label=None)


class RestoreForm(forms.Form):
    path = forms.CharField(
        required=False,
        strip=False,
        help_text="A file or folder of the volume. Empty for all of it.",
    )
    way = forms.ChoiceField(label="Restore", widget=forms.RadioSelect, initial="new")
    new_volume = forms.CharField(label="Name of the new volume", required=False)
    mount_at = forms.CharField(required=False, help_text="Where laptops will find the new volume.")
    vsg = forms.ModelChoiceField(
        Vsg.objects.all(),
        label="VSG",
        to_field_name="name",
        required=False,
        empty_label="The original's",
    )

    def __init__(self, backup: Backup, data: QueryDict | None) -> None:
        name = f"{backup.volume_name[:40]}-{backup.taken_at:%Y-%m-%d}"
        super().__init__(data, initial={"new_volume": name, "mount_at": f"/{name}"})
        ways = [("new", "As a new volume")]
        if volume := backup.original:
            ways += [
                ("in-place", f"In place, over the files of {volume}, keeping those made since"),
                ("exact", f"In place, and remove from {volume} what was made since"),
            ]
        self.fields["way"].choices = ways  # type: ignore[attr-defined]


class ExportForm(forms.Form):
    path = RestoreForm.declared_fields["path"]


class ImportForm(forms.Form):
    file = forms.FileField(label="Tar", help_text="Plain, or compressed by gzip, bzip2 or xz.")
    volume = forms.ModelChoiceField(Volume.objects.all(), to_field_name="name", empty_label=None)
    path = forms.CharField(
        label="Into the folder",
        required=False,
        help_text="It is made if need be. Empty for the top.",
    )
    skip_bad = forms.BooleanField(
        label="Skip bad members",
        required=False,
        help_text="Otherwise one of them, such as an absolute name or '..', stops the import.",
    )
