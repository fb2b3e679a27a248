from functools import cached_property
from typing import ClassVar

import msgspec
from django.conf import settings
from django.core.exceptions import ValidationError
from django.core.validators import MaxValueValidator
from django.db import models
from django.urls import reverse

from cluster.protocol.control import ServerStatus
from cluster.volume.acl import Acl
from rpc2 import split_address
from webadmin.authority.models import Certificate
from webadmin.core.names import MAX_NAME_CHARACTERS, validate_name

DEFAULT_PORT = 2432
MAX_ADDRESSES = 8
MAX_HISTORY_DAYS = 3650


def validate_address(address: str) -> None:
    try:
        host, port = split_address(address)
    except ValueError as error:
        raise ValidationError(f"{error}.") from None
    if not port or not host.isprintable() or " " in host:
        raise ValidationError(f"{address!r} is not an address that can be dialled.")


def validate_addresses(addresses: object) -> None:
    if not isinstance(addresses, list) or not 0 < len(addresses) <= MAX_ADDRESSES:
        raise ValidationError(f"Give 1 to {MAX_ADDRESSES} addresses, each as host:port.")
    for address in addresses:
        validate_address(str(address))


class Member(models.Model):
    """A machine that joins. Its name is in its certificate, so it never changes afterwards."""

    name = models.CharField(max_length=MAX_NAME_CHARACTERS, unique=True, validators=[validate_name])
    certificate = models.OneToOneField(
        Certificate, models.PROTECT, null=True, blank=True, editable=False
    )
    created_at = models.DateTimeField(auto_now_add=True)

    class Meta:
        abstract = True
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name

    @property
    def has_joined(self) -> bool:
        return self.certificate_id is not None

    @property
    def is_revoked(self) -> bool:
        return self.certificate is not None and self.certificate.revoked_at is not None


class ServerManager(models.Manager["Server"]):
    def enrolled(self) -> models.QuerySet["Server"]:
        """Those that the control plane calls."""
        return self.filter(certificate__isnull=False, certificate__revoked_at=None)


class Server(Member):
    listen = models.CharField(
        max_length=255,
        default=f"0.0.0.0:{DEFAULT_PORT}",
        validators=[validate_address],
        help_text="Where it accepts connections. It learns this when it joins.",
    )
    addresses = models.JSONField(
        validators=[validate_addresses], help_text="Where others reach it, the best first."
    )

    objects: ClassVar[ServerManager] = ServerManager()

    def get_absolute_url(self) -> str:
        return reverse("inventory:server", args=[self.name])


class Device(Member):
    """A laptop. What it has not reported is null."""

    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="devices")
    last_seen = models.DateTimeField(null=True, blank=True, editable=False)
    bandwidth_bps = models.FloatField(null=True, blank=True, editable=False)
    pending_bytes = models.BigIntegerField(null=True, blank=True, editable=False)

    def get_absolute_url(self) -> str:
        return reverse("inventory:device", args=[self.name])


class Vsg(models.Model):
    """A volume storage group: the servers that hold some volumes."""

    name = models.CharField(max_length=MAX_NAME_CHARACTERS, unique=True, validators=[validate_name])
    servers: "models.ManyToManyField[Server, Seat]" = models.ManyToManyField(
        Server, through="Seat", related_name="vsgs"
    )

    class Meta:
        ordering = ["name"]
        verbose_name = "VSG"

    def __str__(self) -> str:
        return self.name

    def get_absolute_url(self) -> str:
        return reverse("inventory:volumes", query={"vsg": self.name})

    @property
    def members(self) -> list[Server]:
        """The preferred server first. Prefetch `seats__server`."""
        return [seat.server for seat in self.seats.all()]


class Seat(models.Model):
    vsg = models.ForeignKey(Vsg, models.CASCADE, related_name="seats")
    server = models.ForeignKey(Server, models.PROTECT, related_name="seats")
    position = models.PositiveSmallIntegerField()

    class Meta:
        ordering = ["position"]
        constraints = [models.UniqueConstraint(fields=["vsg", "server"], name="one_seat_each")]

    def __str__(self) -> str:
        return f"{self.server} in {self.vsg}"


class Volume(models.Model):
    """Its key is its id throughout the cluster. Deleting the row deletes it on every server."""

    name = models.CharField(max_length=MAX_NAME_CHARACTERS, unique=True, validators=[validate_name])
    vsg = models.ForeignKey(Vsg, models.PROTECT, related_name="volumes", verbose_name="VSG")
    is_root = models.BooleanField(default=False, editable=False)
    quota_bytes = models.PositiveBigIntegerField(default=0, help_text="0 means no quota.")
    blocks_conflicts = models.BooleanField(
        default=False, help_text="Make an object in conflict unusable until it is repaired."
    )
    history_days = models.PositiveSmallIntegerField(
        default=30, validators=[MaxValueValidator(MAX_HISTORY_DAYS)]
    )
    founding_grants = models.JSONField(default=list, blank=True, editable=False)
    founders = models.JSONField(default=list, blank=True, editable=False)
    awaits_restore = models.BooleanField(default=False, editable=False)
    """Its servers wait to be filled from a backup, and do not start it empty."""
    moving_to = models.ForeignKey(
        Vsg, models.PROTECT, null=True, blank=True, editable=False, related_name="arrivals"
    )
    """While it moves, the servers of both groups hold it."""
    mount_path = models.TextField(blank=True, editable=False)
    """Where it was last mounted from here. The mount point itself is in the volume above."""
    home_of = models.OneToOneField(
        settings.AUTH_USER_MODEL,
        models.SET_NULL,
        null=True,
        blank=True,
        editable=False,
        related_name="home",
    )
    created_at = models.DateTimeField(auto_now_add=True)

    SEATS = ("vsg__seats__server", "moving_to__seats__server")

    class Meta:
        ordering = ["-is_root", "name"]
        constraints = [
            models.UniqueConstraint(
                fields=["is_root"], condition=models.Q(is_root=True), name="one_root_volume"
            )
        ]

    def __str__(self) -> str:
        return self.name

    def get_absolute_url(self) -> str:
        return reverse("inventory:volume", args=[self.name])

    @property
    def holders(self) -> list[Server]:
        """Its VSG, then the servers to which it is moving. Prefetch `Volume.SEATS`."""
        arriving = self.moving_to.members if self.moving_to else []
        return list(dict.fromkeys(self.vsg.members + arriving))

    @property
    def founding_acl(self) -> Acl:
        return msgspec.convert(self.founding_grants, Acl)


class DeletedVolume(models.Model):
    id = models.BigIntegerField(primary_key=True)
    name = models.CharField(max_length=MAX_NAME_CHARACTERS)
    deleted_at = models.DateTimeField(auto_now_add=True)

    def __str__(self) -> str:
        return self.name


class Publication(models.Model):
    """The one row that holds the latest numbered configuration."""

    number = models.BigIntegerField(default=0)
    body = models.BinaryField(default=b"")

    def __str__(self) -> str:
        return f"configuration {self.number}"


class Poll(models.Model):
    """The last attempt to reach a server, and the last status that it gave."""

    server = models.OneToOneField(Server, models.CASCADE, primary_key=True)
    polled_at = models.DateTimeField()
    error = models.TextField(blank=True)
    answered_at = models.DateTimeField(null=True)
    body = models.BinaryField(default=b"")

    def __str__(self) -> str:
        return f"poll of {self.server}"

    @cached_property
    def status(self) -> ServerStatus | None:
        return msgspec.msgpack.decode(self.body, type=ServerStatus) if self.body else None
