from pathlib import Path
from typing import ClassVar

from django.conf import settings
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models
from django.urls import reverse

from webadmin.authority.issuing import fingerprint
from webadmin.backups.repository.repository import CONTROL_PLANE
from webadmin.backups.repository.store import Location
from webadmin.core.names import MAX_NAME_CHARACTERS, validate_name
from webadmin.core.sealing import unseal
from webadmin.inventory.models import Volume
from webadmin.jobs.models import Job

MAX_KEPT = 1000


def _kept(
    verbose_name: str, default: int, least: int = 0
) -> "models.PositiveSmallIntegerField[int, int]":
    limits = [MinValueValidator(least), MaxValueValidator(MAX_KEPT)]
    return models.PositiveSmallIntegerField(verbose_name, default=default, validators=limits)


class Target(models.Model):
    """A place for backups, and the rule for how many it keeps of each volume."""

    name = models.CharField(max_length=MAX_NAME_CHARACTERS, unique=True, validators=[validate_name])
    address = models.CharField(max_length=1024)
    host_key = models.CharField(max_length=100, blank=True)
    endpoint = models.CharField(max_length=255, blank=True)
    region = models.CharField(max_length=64, blank=True)
    access_key_id = models.CharField(max_length=128, blank=True)
    sealed_secret = models.TextField(editable=False, blank=True)
    sealed_key = models.TextField(editable=False, blank=True)
    repository_id = models.CharField(max_length=32, editable=False, blank=True)
    """Empty until its first use. After that, an empty place is a missing disk."""
    is_default = models.BooleanField("default", default=False)
    keep_last = _kept("latest", 3, least=1)
    keep_daily = _kept("daily", 7)
    keep_weekly = _kept("weekly", 4)
    keep_monthly = _kept("monthly", 12)
    stored_bytes = models.BigIntegerField(default=0, editable=False)

    class Meta:
        ordering = ["-is_default", "name"]
        verbose_name = "backup target"
        constraints = [
            models.UniqueConstraint(
                fields=["is_default"], condition=models.Q(is_default=True), name="one_default"
            )
        ]

    def __str__(self) -> str:
        return self.name

    def get_absolute_url(self) -> str:
        return reverse("backups:target", args=[self.pk])

    @property
    def location(self) -> Location:
        secret = unseal(self.sealed_secret).decode() if self.sealed_secret else ""
        return Location(
            self.address, self.host_key, self.endpoint, self.region, self.access_key_id, secret
        )

    @property
    def key(self) -> bytes | None:
        return unseal(self.sealed_key) if self.sealed_key else None

    @property
    def is_beside_database(self) -> bool:
        return Path(self.address).is_relative_to(settings.STATE_FOLDER)

    @property
    def is_encrypted(self) -> bool:
        return bool(self.sealed_key)


def cluster_id() -> str:
    return fingerprint().hex()


class BackupManager(models.Manager["Backup"]):
    def ours(self) -> models.QuerySet["Backup"]:
        """Another cluster's can be restored as new volumes, and are otherwise left alone."""
        return self.filter(cluster=cluster_id())


class Backup(models.Model):
    """What a manifest says. The target is the truth, and this row can be made from it again."""

    target = models.ForeignKey(Target, models.CASCADE, related_name="backups")
    manifest_id = models.CharField(max_length=32)
    cluster = models.CharField(max_length=64)
    taken_at = models.DateTimeField()
    volume_id = models.BigIntegerField()
    """No foreign key: a backup outlives its volume."""
    volume_name = models.CharField(max_length=MAX_NAME_CHARACTERS, blank=True)
    files = models.BigIntegerField()
    size_bytes = models.BigIntegerField()
    conflicts = models.BigIntegerField()
    bytes_written = models.BigIntegerField()
    verified_at = models.DateTimeField(null=True)
    fault = models.TextField(blank=True)

    objects: ClassVar[BackupManager] = BackupManager()

    class Meta:
        ordering = ["-taken_at", "-id"]
        constraints = [
            models.UniqueConstraint(fields=["target", "manifest_id"], name="listed_once")
        ]

    def __str__(self) -> str:
        return f"{self.subject} at {self.taken_at:%Y-%m-%d %H:%M} UTC"

    def get_absolute_url(self) -> str:
        return reverse("backups:detail", args=[self.pk])

    @property
    def is_of_volume(self) -> bool:
        return self.volume_id != CONTROL_PLANE

    @property
    def original(self) -> Volume | None:
        is_ours = self.cluster == cluster_id()
        return Volume.objects.filter(pk=self.volume_id).first() if is_ours else None

    @property
    def subject(self) -> str:
        return self.volume_name if self.is_of_volume else "the control plane"

    @property
    def state(self) -> str:
        return "damaged" if self.fault else "verified" if self.verified_at else "complete"


class Hold(models.Model):
    """A job's use of a target. It counts only while that attempt runs, so none is ever stale."""

    target = models.ForeignKey(Target, models.CASCADE, related_name="holds")
    job = models.ForeignKey(Job, models.CASCADE, related_name="+")
    attempt = models.PositiveIntegerField()
    is_exclusive = models.BooleanField()

    def __str__(self) -> str:
        return f"job {self.job_id} on {self.target}"
