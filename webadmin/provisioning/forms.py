from dataclasses import fields
from typing import Any

from django import forms

from webadmin.core.editing import name_field
from webadmin.enrolment.installer import SERVER_FOLDER
from webadmin.inventory.forms import AddressesField
from webadmin.inventory.models import DEFAULT_PORT, Server
from webadmin.provisioning.hosts import Access
from webadmin.provisioning.models import Secret


class _SecretText(forms.Textarea):
    def format_value(self, value: Any) -> None:
        """A key is never sent back, even to whoever has just typed it."""


class AccessForm(forms.Form):
    hostname = forms.CharField(label="Host", help_text="Its name or IP address.")
    port = forms.IntegerField(label="SSH port", initial=22)
    username = forms.CharField(label="User", help_text="The server runs as this user.")
    private_key = forms.CharField(
        required=False,
        widget=_SecretText({"rows": 3, "spellcheck": "false", "class": "font-monospace small"}),
        help_text="It is stored encrypted, and never shown again.",
    )
    password = forms.CharField(
        label="Passphrase or password",
        required=False,
        strip=False,
        widget=forms.PasswordInput({"autocomplete": "off"}),
        help_text="The key's passphrase, or without a key the user's password.",
    )
    folder = forms.CharField(
        initial=SERVER_FOLDER,
        help_text="For the program and the volumes. A relative path starts at the user's home.",
    )
    python = forms.CharField(initial="python3", help_text="Version 3.11 or later.")
    is_offline = forms.BooleanField(
        label="Use the packages that this Python has",
        required=False,
        help_text="For a host that cannot download Codetta's dependencies.",
    )
    uses_systemd = forms.BooleanField(
        label="Run it under systemd, where there is one", required=False, initial=True
    )

    def access(self) -> Access:
        return Access(**{field.name: self.cleaned_data[field.name] for field in fields(Access)})

    def secret(self) -> Secret:
        return Secret(self.cleaned_data["private_key"], self.cleaned_data["password"])


class NewServerForm(AccessForm):
    name = name_field("It goes into the server's certificate, and cannot be changed.")
    addresses = AddressesField(
        required=False,
        help_text=f"Where laptops will reach it. By default the host, at port {DEFAULT_PORT}.",
    )
    field_order = ["name", "hostname", "port", "username", "private_key", "password", "addresses"]


class StopForm(forms.Form):
    force = forms.BooleanField(
        required=False,
        label="Even if it is not safe to stop",
        help_text="Laptops work from their caches, and keep their changes, until it is back.",
    )


class UpgradeForm(StopForm):
    servers = forms.ModelMultipleChoiceField(
        Server.objects.filter(ssh_host__is_trusted=True),
        to_field_name="name",
        widget=forms.CheckboxSelectMultiple,
        help_text="Only those with SSH access are listed.",
    )
    field_order = ["servers"]
