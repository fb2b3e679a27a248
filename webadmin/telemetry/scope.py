"""Which samples a reader asks for, and may see. Every query of a dashboard starts here."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

from django.core.exceptions import ValidationError
from django.db.models import Aggregate, BigIntegerField, Func, Model, QuerySet
from django.utils import timezone

from webadmin.accounts.models import User
from webadmin.core.access import Audience
from webadmin.core.names import row_named
from webadmin.inventory.models import Device, Volume
from webadmin.inventory.state import devices_visible_to
from webadmin.telemetry.models import (
    DAY,
    FIVE_MINUTES,
    HOUR,
    RAW,
    Activity,
    Chunk,
    Clash,
    LinkSample,
    ServerSample,
)
from webadmin.telemetry.upkeep import span_start

Row = TypeVar("Row", bound=Model)

_RAW_STEPS_S = (10, 20, 30, 60, 120)
_RAW_POINTS = 40


class Period(NamedTuple):
    label: str
    length_s: int
    span_s: int
    """Of the samples that it reads, so that their number is bounded."""


PERIODS = {
    "5m": Period("Last 5 minutes", 300, RAW),
    "15m": Period("Last 15 minutes", 900, RAW),
    "1h": Period("Last hour", HOUR, RAW),
    "6h": Period("Last 6 hours", 6 * HOUR, FIVE_MINUTES),
    "24h": Period("Last 24 hours", DAY, HOUR),
    "7d": Period("Last 7 days", 7 * DAY, HOUR),
    "30d": Period("Last 30 days", 30 * DAY, DAY),
    "90d": Period("Last 90 days", 90 * DAY, DAY),
}
DEFAULT_PERIOD = "1h"


@dataclass(frozen=True)
class Scope:
    user: User
    period: Period
    device: Device | None
    volume: Volume | None
    now: datetime = field(default_factory=timezone.now)

    @classmethod
    def of(cls, user: User, period: str = "", device: str = "", volume: str = "") -> "Scope":
        """Raises ValidationError. Another's laptop is refused as if it did not exist."""
        if (period := period or DEFAULT_PERIOD) not in PERIODS:
            raise ValidationError(f"The range must be one of {', '.join(PERIODS)}.")
        return cls(
            user,
            PERIODS[period],
            row_named(devices_visible_to(user), device) if device else None,
            row_named(volumes_visible_to(user), volume) if volume else None,
        )

    @cached_property
    def since(self) -> datetime:
        start = self.now - timedelta(seconds=self.period.length_s)
        return span_start(start, self.period.span_s) if self.period.span_s else start

    @cached_property
    def first_shown(self) -> datetime:
        """A cluster that is younger than the period fills its plots all the same."""
        if self.period.span_s:
            return self.since
        firsts = [
            rows.filter(span_s=RAW).order_by("at").values_list("at", flat=True).first()
            for rows in (LinkSample.objects.all(), ServerSample.objects.all())
        ]
        first = min(filter(None, firsts), default=self.since)
        return max(self.since, min(first, self.now - timedelta(minutes=1)))

    @cached_property
    def step_s(self) -> int:
        """The time that one bar or point of a sum stands for."""
        wanted_s = (self.now - self.first_shown).total_seconds() / _RAW_POINTS
        return self.period.span_s or next(s for s in _RAW_STEPS_S if s >= wanted_s)

    def devices(self) -> QuerySet[Device]:
        devices = devices_visible_to(self.user)
        return devices.filter(pk=self.device.pk) if self.device else devices

    def links(self) -> QuerySet[LinkSample]:
        """With a volume, those of the laptops that used it."""
        rows = self._own(LinkSample.objects.filter(span_s=self.period.span_s, at__gte=self.since))
        return rows.filter(device__in=self.activities().values("device")) if self.volume else rows

    def activities(self) -> QuerySet[Activity]:
        rows = Activity.objects.filter(span_s=self.period.span_s, at__gte=self.since)
        return self._of_volume(rows)

    def chunks(self) -> QuerySet[Chunk]:
        return self._of_volume(Chunk.objects.filter(at__gte=self.since))

    def clashes(self) -> QuerySet[Clash]:
        return self._of_volume(Clash.objects.filter(opened_at__gte=self.since))

    def servers(self) -> QuerySet[ServerSample]:
        """With a volume, those of its VSG."""
        rows = ServerSample.objects.filter(span_s=self.period.span_s, at__gte=self.since)
        if not Audience.VIEWER.admits(self.user):
            return rows.none()
        return rows.filter(server__vsgs=self.volume.vsg_id) if self.volume else rows

    def by_step(self, rows: QuerySet[Any], *keys: str, **totals: Aggregate) -> list[Any]:
        """Records of `at` (the step's middle), the keys and the totals, in order of time."""
        if self.period.span_s:
            grouped = rows.values("at", *keys).annotate(**totals).order_by("at")
        else:
            stepped = rows.annotate(step=_Step("at", step_s=self.step_s)).values("step", *keys)
            grouped = stepped.annotate(**totals).order_by("step")
        half = timedelta(seconds=self.step_s / 2)
        return [
            SimpleNamespace(at=(row.pop("at", None) or _moment(row.pop("step"))) + half, **row)
            for row in grouped
        ]

    def _own(self, rows: QuerySet[Row]) -> QuerySet[Row]:
        if self.device:
            return rows.filter(device=self.device)
        return rows if Audience.VIEWER.admits(self.user) else rows.filter(device__user=self.user)

    def _of_volume(self, rows: QuerySet[Row]) -> QuerySet[Row]:
        return self._own(rows.filter(volume=self.volume) if self.volume else rows)


def volumes_visible_to(user: User) -> QuerySet[Volume]:
    """A plain user learns only of those that their laptops have used."""
    if Audience.VIEWER.admits(user):
        return Volume.objects.all()
    used = Activity.objects.filter(device__user=user).values("volume")
    return Volume.objects.filter(pk__in=used)


def _moment(epoch_s: int) -> datetime:
    return datetime.fromtimestamp(epoch_s, UTC)


class _Step(Func):
    """A time, rounded down to a step, in seconds since 1970."""

    output_field = BigIntegerField()
    template = "floor(date_part('epoch', %(expressions)s) / %(step_s)d) * %(step_s)d"

    def as_sqlite(self, compiler: Any, connection: Any, **context: Any) -> Any:
        seconds = "CAST((julianday(%(expressions)s) - 2440587.5) * 86400 AS INTEGER)"
        template = f"{seconds} / %(step_s)d * %(step_s)d"
        return self.as_sql(compiler, connection, template=template, **context)
