"""The series that the dashboards plot, oldest first. A plain user gets only their own laptops'."""

from datetime import datetime

from django.db.models import QuerySet
from django.http import HttpRequest
from ninja import Field, Query, Schema
from ninja.pagination import paginate

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Router
from webadmin.telemetry.models import Chunk, Clash, LinkSample
from webadmin.telemetry.scope import DEFAULT_PERIOD, PERIODS, Scope

router = Router(tags=["telemetry"])


class Filters(Schema):
    device: str = ""
    volume: str = ""
    range: str = Field(DEFAULT_PERIOD, description=f"One of {', '.join(PERIODS)}.")

    def scope(self, request: HttpRequest) -> Scope:
        return Scope.of(user_of(request), self.range, self.device, self.volume)


class BandwidthOut(Schema):
    at: datetime
    device: str = Field(alias="device.name")
    state: str
    server: str
    bandwidth_bps: float | None
    receive_bps: float | None
    rtt_ms: float | None


class ChunkOut(Schema):
    at: datetime
    device: str = Field(alias="device.name")
    volume: str = Field(alias="volume.name")
    batches: int
    records: int
    logged_bytes: int
    content_bytes: int
    wire_bytes: int
    duration_s: float
    bandwidth_bps: float | None
    outcome: str


class ClashOut(Schema):
    at: datetime = Field(alias="opened_at")
    device: str = Field(alias="device.name")
    volume: str = Field(alias="volume.name")
    kind: str
    settled_at: datetime | None
    settlement: str


@router.get("/telemetry/bandwidth", response=list[BandwidthOut])
@allow(Audience.USER)
@paginate
def bandwidth(request: HttpRequest, filters: Query[Filters]) -> QuerySet[LinkSample]:
    """Beyond an hour, each item is the worst of a span that starts `at`."""
    return filters.scope(request).links().select_related("device").order_by("at", "pk")


@router.get("/telemetry/chunks", response=list[ChunkOut])
@allow(Audience.USER)
@paginate
def chunks(request: HttpRequest, filters: Query[Filters]) -> QuerySet[Chunk]:
    return filters.scope(request).chunks().select_related("device", "volume").order_by("at", "pk")


@router.get("/telemetry/conflicts", response=list[ClashOut])
@allow(Audience.USER)
@paginate
def conflicts(request: HttpRequest, filters: Query[Filters]) -> QuerySet[Clash]:
    """Each belongs to the laptop whose change came second."""
    clashes = filters.scope(request).clashes()
    return clashes.select_related("device", "volume").order_by("opened_at", "pk")
