"""These only read the input. The functions that make each change judge it."""

from typing import Any

from django import forms
from django.db.models import QuerySet

from cluster.volume import acl
from webadmin.accounts.models import User
from webadmin.accounts.principals import principal_choices
from webadmin.core.editing import SizeField, name_field
from webadmin.inventory.models import DEFAULT_PORT, Server, Vsg


def vsg_field(label: str = "VSG", **options: Any) -> "forms.ModelChoiceField[Vsg]":
    return _VsgField(
        Vsg.objects.prefetch_related("seats__server"), label=label, to_field_name="name", **options
    )


def _loss_field() -> forms.BooleanField:
    return forms.BooleanField(
        required=False,
        label="Accept the loss of changes that only a dead server has",
        help_text="Only for a server that will never come back.",
    )


class _VsgField(forms.ModelChoiceField[Vsg]):
    def label_from_instance(self, obj: Vsg) -> str:
        return f"{obj} ({', '.join(map(str, obj.members))})"


class AddressesField(forms.CharField):
    def prepare_value(self, value: object) -> object:
        return ", ".join(value) if isinstance(value, list) else value

    def clean(self, value: object) -> list[str]:
        return str(super().clean(value)).replace(",", " ").split()


class AddressForm(forms.Form):
    addresses = AddressesField(
        help_text=f"Where laptops and servers reach it, such as files.example.org:{DEFAULT_PORT}. "
        "Separate several with commas, the best first."
    )


class ServerForm(AddressForm):
    name = name_field("It goes into the server's certificate, and cannot be changed.")
    listen = forms.CharField(
        label="Listen on",
        required=False,
        help_text="HOST:PORT. By default every interface, at the port of its first address.",
    )
    field_order = ["name"]


class _Seats(forms.Form):
    servers = forms.ModelMultipleChoiceField(
        Server.objects.all(),
        to_field_name="name",
        widget=forms.CheckboxSelectMultiple,
        help_text="Each holds a full copy of every volume in the group. Three is a good number.",
    )
    preferred = forms.ModelChoiceField(
        Server.objects.all(),
        required=False,
        to_field_name="name",
        empty_label="The first of them",
        label="Preferred server",
        help_text="Laptops use it whenever they can reach it.",
    )

    def members(self) -> list[Server]:
        servers, preferred = list(self.cleaned_data["servers"]), self.cleaned_data["preferred"]
        return sorted(servers, key=lambda server: server != preferred)


class VsgForm(_Seats):
    name = name_field("Such as the site or the purpose of these servers.")
    field_order = ["name"]


class MembersForm(_Seats):
    accept_loss = _loss_field()


class DrainForm(forms.Form):
    replacement = forms.ModelChoiceField(
        Server.objects.all(),
        required=False,
        to_field_name="name",
        empty_label="None: keep one replica fewer",
        help_text="It is filled first, and takes this server's place in every VSG.",
    )
    accept_loss = _loss_field()

    def offering(self, servers: QuerySet[Server]) -> "DrainForm":
        self.fields["replacement"].queryset = servers  # type: ignore[attr-defined]
        return self


class PolicyForm(forms.Form):
    quota_bytes = SizeField(
        label="Quota", required=False, help_text="Such as 500M or 20G. Empty means no limit."
    )
    history_days = forms.IntegerField(
        label="Days of history",
        initial=30,
        min_value=0,
        help_text="How long earlier versions and removed files can be brought back.",
    )
    blocks_conflicts = forms.BooleanField(
        required=False,
        label="Block files that are in conflict",
        help_text="Otherwise each laptop goes on using its own version until someone settles it.",
    )


class VolumeForm(PolicyForm):
    name = name_field("It cannot be changed.")
    vsg = vsg_field(empty_label=None, help_text="The servers that will hold it.")
    mount_at = forms.CharField(
        required=False, help_text="Where laptops find it, such as /projects. You can do this later."
    )
    owner = forms.ChoiceField(
        choices=principal_choices,
        initial=acl.ANY_USER,
        help_text="Who gets every right at first. The ACL can be edited afterwards.",
    )
    field_order = ["name", "vsg", "mount_at", "owner"]


class MoveForm(forms.Form):
    vsg = vsg_field("Move to", empty_label=None)
    accept_loss = _loss_field()


class MountForm(forms.Form):
    path = forms.CharField(help_text="From the root of the shared tree, such as /projects/alpha.")


class HomeForm(forms.Form):
    vsg = vsg_field(empty_label=None, help_text="The servers that will hold it.")
    quota_bytes = SizeField(
        label="Quota", required=False, help_text="Such as 500M or 20G. Empty means no limit."
    )


class DeviceForm(forms.Form):
    name = name_field("Others see it beside the changes that this laptop makes.")
    user = forms.ModelChoiceField(
        User.objects.filter(is_active=True),
        to_field_name="username",
        empty_label=None,
        help_text="The laptop gets this user's rights.",
    )
