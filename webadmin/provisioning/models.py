import base64
import hashlib

import msgspec
from django.core.validators import MaxValueValidator, MinValueValidator, RegexValidator
from django.db import models

from webadmin.core.names import MAX_NAME_CHARACTERS, validate_name
from webadmin.core.sealing import seal, unseal
from webadmin.enrolment.installer import SERVER_FOLDER
from webadmin.inventory.models import Server

_validate_hostname = RegexValidator(
    r"\A[A-Za-z0-9:][A-Za-z0-9.:_-]*\Z", "Give a host name or an IP address, without a port."
)
_validate_line = RegexValidator(
    r"\A[^\x00-\x1f~][^\x00-\x1f]*\Z", "Give one line, with no ~ first."
)


class Secret(msgspec.Struct, frozen=True):
    private_key: str = ""
    password: str = ""
    """The key's passphrase if there is a key, and else the user's password."""

    def __repr__(self) -> str:
        return "Secret(...)"


class SshHost(models.Model):
    """How to reach a server's machine. It comes before the server, which a job then installs."""

    name = models.CharField(max_length=MAX_NAME_CHARACTERS, unique=True, validators=[validate_name])
    server = models.OneToOneField(
        Server, models.CASCADE, null=True, blank=True, editable=False, related_name="ssh_host"
    )
    hostname = models.CharField(max_length=253, validators=[_validate_hostname])
    port = models.IntegerField(
        default=22, validators=[MinValueValidator(1), MaxValueValidator(65535)]
    )
    username = models.CharField(max_length=64, validators=[_validate_line])
    sealed_secret = models.TextField(blank=True, editable=False)
    host_key = models.TextField(blank=True, editable=False)
    """Its type and its base64, as in `known_hosts`."""
    is_trusted = models.BooleanField(default=False, editable=False)
    """A person has confirmed the host key. Until then no secret is sent to it."""
    folder = models.CharField(max_length=1024, default=SERVER_FOLDER, validators=[_validate_line])
    python = models.CharField(max_length=1024, default="python3", validators=[_validate_line])
    is_offline = models.BooleanField(default=False)
    uses_systemd = models.BooleanField(default=True)
    addresses = models.JSONField(default=list, blank=True, editable=False)
    """Those that its server is to have."""
    build = models.CharField(max_length=64, blank=True, editable=False)
    created_at = models.DateTimeField(auto_now_add=True)

    class Meta:
        ordering = ["name"]
        verbose_name = "SSH host"

    def __str__(self) -> str:
        return self.name

    @property
    def key_type(self) -> str:
        return self.host_key.partition(" ")[0]

    @property
    def fingerprint(self) -> str:
        """As `ssh-keygen -l` shows it."""
        digest = hashlib.sha256(base64.b64decode(self.host_key.partition(" ")[2])).digest()
        return "SHA256:" + base64.b64encode(digest).decode().rstrip("=")

    def keep_secret(self, secret: Secret) -> None:
        self.sealed_secret = seal(msgspec.json.encode(secret))

    def open_secret(self) -> Secret:
        return msgspec.json.decode(unseal(self.sealed_secret), type=Secret)
