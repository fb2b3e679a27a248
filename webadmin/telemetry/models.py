"""What was reported. Each series is kept as it came, and rolled up into longer spans."""

from datetime import timedelta
from functools import cached_property
from typing import ClassVar

from django.db import models

from cluster.protocol.reports import Connectivity, Report, read_report
from webadmin.core.names import MAX_NAME_CHARACTERS
from webadmin.inventory.models import Device, Server, Volume

RAW, FIVE_MINUTES, HOUR, DAY = 0, 300, 3600, 86400
KEPT_FOR = {
    RAW: timedelta(days=1),
    FIVE_MINUTES: timedelta(days=2),
    HOUR: timedelta(days=8),
    DAY: timedelta(days=100),
}
"""By span, in seconds."""
CHUNKS_KEPT_FOR = timedelta(days=8)


class Sample(models.Model):
    """A report's figures or, with a span, those of all reports in the span that starts `at`."""

    KEY: ClassVar[tuple[str, ...]]
    SUMS: ClassVar[tuple[str, ...]]
    LOWS: ClassVar[tuple[str, ...]] = ()
    HIGHS: ClassVar[tuple[str, ...]] = ()
    """A roll-up keeps the worst of a reading, so the order of arrival does not matter."""

    span_s = models.IntegerField(default=RAW)
    at = models.DateTimeField()
    is_rolled_up = models.BooleanField(default=False)

    class Meta:
        abstract = True


def _indexes(prefix: str, owner: str) -> list[models.Index]:
    return [
        models.Index(fields=["span_s", "at"], name=f"{prefix}_by_time"),
        models.Index(fields=[owner, "span_s", "at"], name=f"{prefix}_by_{owner}"),
        models.Index(fields=["id"], condition=models.Q(is_rolled_up=False), name=f"{prefix}_new"),
    ]


class LinkSample(Sample):
    """A laptop's link to the server in use."""

    KEY = ("device_id",)
    SUMS = ("connected_s", "weak_s", "disconnected_s")
    LOWS = ("bandwidth_bps", "receive_bps")
    HIGHS = ("rtt_ms",)

    device = models.ForeignKey(Device, models.CASCADE, related_name="+", db_index=False)
    reported_state = models.SmallIntegerField(null=True)
    server = models.CharField(max_length=MAX_NAME_CHARACTERS, blank=True)
    bandwidth_bps = models.FloatField(null=True)
    receive_bps = models.FloatField(null=True)
    rtt_ms = models.FloatField(null=True)
    connected_s = models.BigIntegerField(default=0)
    weak_s = models.BigIntegerField(default=0)
    disconnected_s = models.BigIntegerField(default=0)

    class Meta:
        indexes = _indexes("link", "device")

    def __str__(self) -> str:
        return f"link of device {self.device_id} at {self.at}"

    @property
    def state(self) -> str:
        """For a roll-up, the state in which most of it was spent."""
        spent_s = [self.connected_s, self.weak_s, self.disconnected_s]
        code = spent_s.index(max(spent_s)) if self.reported_state is None else self.reported_state
        return Connectivity(code).name.lower()


class Activity(Sample):
    """What a laptop did with a volume. An idle one has no rows."""

    KEY = ("device_id", "volume_id")
    SUMS = (
        *("records", "cancelled_records", "cancelled_bytes"),
        *("content_bytes", "novel_bytes", "wire_bytes"),
        *("opens", "fetches", "offline_misses"),
        *("breaks", "current_validations", "stale_validations"),
    )
    HIGHS = ("pending_bytes",)

    device = models.ForeignKey(Device, models.CASCADE, related_name="+", db_index=False)
    volume = models.ForeignKey(Volume, models.CASCADE, related_name="+")
    pending_bytes = models.BigIntegerField(default=0)
    records = models.BigIntegerField(default=0)
    cancelled_records = models.BigIntegerField(default=0)
    cancelled_bytes = models.BigIntegerField(default=0)
    content_bytes = models.BigIntegerField(default=0)
    novel_bytes = models.BigIntegerField(default=0)
    wire_bytes = models.BigIntegerField(default=0)
    opens = models.BigIntegerField(default=0)
    fetches = models.BigIntegerField(default=0)
    offline_misses = models.BigIntegerField(default=0)
    breaks = models.BigIntegerField(default=0)
    current_validations = models.BigIntegerField(default=0)
    stale_validations = models.BigIntegerField(default=0)

    class Meta:
        indexes = _indexes("activity", "device")
        verbose_name_plural = "activities"

    def __str__(self) -> str:
        return f"activity of device {self.device_id} at {self.at}"


class ServerSample(Sample):
    KEY = ("server_id",)
    SUMS = ("operations", "breaks", "resolutions", "rewrites", "shared_rewrites")
    HIGHS = ("disk_used_percent", "clients", "callbacks", "lag_entries")

    server = models.ForeignKey(Server, models.CASCADE, related_name="+", db_index=False)
    disk_used_percent = models.FloatField(null=True)
    clients = models.IntegerField(null=True)
    callbacks = models.IntegerField(default=0)
    lag_entries = models.BigIntegerField(default=0)
    operations = models.BigIntegerField(default=0)
    breaks = models.BigIntegerField(default=0)
    resolutions = models.BigIntegerField(default=0)
    rewrites = models.BigIntegerField(default=0)
    shared_rewrites = models.BigIntegerField(default=0)

    class Meta:
        indexes = _indexes("serving", "server")

    def __str__(self) -> str:
        return f"server {self.server_id} at {self.at}"


SERIES: tuple[type[Sample], ...] = (LinkSample, Activity, ServerSample)


class Chunk(models.Model):
    """As in `ChunkReport`."""

    device = models.ForeignKey(Device, models.CASCADE, related_name="+", db_index=False)
    volume = models.ForeignKey(Volume, models.CASCADE, related_name="+")
    at = models.DateTimeField(db_index=True)
    batches = models.BigIntegerField()
    records = models.BigIntegerField()
    logged_bytes = models.BigIntegerField()
    """Before optimisation, as `content_bytes` is after it."""
    content_bytes = models.BigIntegerField()
    wire_bytes = models.BigIntegerField()
    duration_s = models.FloatField()
    bandwidth_bps = models.FloatField(null=True)
    outcome = models.CharField(max_length=64)

    ADMITTED = "admitted"

    class Meta:
        indexes = [models.Index(fields=["device", "at"], name="chunk_by_device")]

    def __str__(self) -> str:
        return f"chunk of device {self.device_id} at {self.at}"


class Clash(models.Model):
    """The life of a conflict, as seen from the laptop whose change did not fit."""

    device = models.ForeignKey(Device, models.CASCADE, related_name="+", db_index=False)
    volume = models.ForeignKey(Volume, models.CASCADE, related_name="+")
    key = models.CharField(max_length=12)
    kind = models.CharField(max_length=16)
    opened_at = models.DateTimeField(db_index=True)
    settled_at = models.DateTimeField(null=True)
    settlement = models.CharField(max_length=16, default="open")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["device", "key"], name="clashed_once")]
        verbose_name_plural = "clashes"

    def __str__(self) -> str:
        return f"conflict {self.key}"


class Latest(models.Model):
    """A laptop's newest report, and its totals."""

    device = models.OneToOneField(Device, models.CASCADE, primary_key=True, related_name="latest")
    at = models.DateTimeField(null=True)
    body = models.BinaryField(default=b"")
    oldest_change_at = models.DateTimeField(null=True)
    release = models.CharField(max_length=64, blank=True)
    errors = models.BigIntegerField(default=0)
    dropped_reports = models.BigIntegerField(default=0)

    def __str__(self) -> str:
        return f"latest report of device {self.device_id}"

    @cached_property
    def report(self) -> Report | None:
        return read_report(bytes(self.body))


class Receipt(models.Model):
    """Which reports of one run of Venus are stored, as sorted [first, last] pairs."""

    device = models.ForeignKey(Device, models.CASCADE, related_name="+", db_index=False)
    run = models.CharField(max_length=12)
    ranges = models.JSONField(default=list)
    started_at = models.DateTimeField()
    """When the run began, by this clock."""
    at = models.DateTimeField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["device", "run"], name="one_receipt_a_run")]

    def __str__(self) -> str:
        return f"run {self.run}"


class Bookmark(models.Model):
    """The last answer that was stored from a server, without its reports."""

    server = models.OneToOneField(Server, models.CASCADE, primary_key=True, related_name="+")
    body = models.BinaryField()

    def __str__(self) -> str:
        return f"cursor of server {self.server_id}"


class Lock(models.Model):
    """Lets periodic tasks that overlap take turns."""

    name = models.CharField(max_length=32, primary_key=True)

    def __str__(self) -> str:
        return self.name

    @classmethod
    def hold(cls, name: str) -> None:
        """Until the transaction ends."""
        cls.objects.select_for_update().get_or_create(name=name)
