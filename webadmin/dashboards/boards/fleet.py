"""Whose work is at risk now."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from cluster.commands import humane_age, humane_duration, humane_rate, humane_size, plural
from cluster.protocol.reports import Connectivity, Report, VolumeReport
from webadmin.dashboards.boards.backlog import backlog
from webadmin.dashboards.boards.shaping import UNKNOWN
from webadmin.dashboards.content import Cell, Content, Headline, Table
from webadmin.inventory.state import LiveDevice, Presence, live_devices, live_servers
from webadmin.telemetry.scope import Scope
from webadmin.telemetry.standing import Readiness, latest_of, readiness_of

_TONES = {"connected": "success", "weak": "warning", "revoked": "danger"}
_READY_TONES = {True: "success", False: "warning", None: "secondary"}
_COLUMNS = {
    "Laptop": "device",
    "User": "user",
    "State": "state",
    "Last contact": "last_seen",
    "Unsent work": "pending_bytes",
    "Its age": "oldest_change_at",
    "Why it waits": "cause",
    "To go offline": "readiness",
}


@dataclass(frozen=True)
class _Laptop:
    live: LiveDevice
    report: Report | None
    volumes: list[VolumeReport]
    oldest_change_at: datetime | None
    readiness: Readiness | None

    @property
    def pending_bytes(self) -> int:
        return sum(volume.pending_bytes for volume in self.volumes)

    @property
    def state(self) -> str:
        is_here = self.live.presence is Presence.CONNECTED
        is_weak = any(volume.state is Connectivity.WEAK for volume in self.volumes)
        return "weak" if is_here and is_weak else self.live.presence.value

    @property
    def cause(self) -> str:
        if not self.oldest_change_at:
            return ""
        if refused := sum(volume.refused_records for volume in self.volumes):
            return f"{plural(refused, 'change')} refused"
        if self.live.presence is not Presence.CONNECTED:
            return "no contact"
        if any(v.pending_records and v.state is Connectivity.DISCONNECTED for v in self.volumes):
            return "no server in reach"
        rate_bps = self.live.device.bandwidth_bps
        return (
            f"link of {humane_rate(rate_bps)}" if rate_bps and self.state == "weak" else "sending"
        )


def read(scope: Scope) -> Content:
    devices = scope.devices().filter(certificate__isnull=False).select_related("latest")
    laptops = [_laptop(live, scope) for live in live_devices(live_servers(), devices)]
    if scope.volume:
        laptops = [laptop for laptop in laptops if laptop.volumes]
    laptops.sort(key=lambda laptop: _risk(laptop, scope.now))
    oldest = min(filter(None, (laptop.oldest_change_at for laptop in laptops)), default=None)
    present = sum(laptop.live.presence is Presence.CONNECTED for laptop in laptops)
    waiting = sum(laptop.oldest_change_at is not None for laptop in laptops)
    ready = sum(bool(laptop.readiness and laptop.readiness.is_ready) for laptop in laptops)
    unsent = humane_size(sum(laptop.pending_bytes for laptop in laptops))
    headlines = [
        Headline("In contact", f"{present:,}", f"of {len(laptops):,}"),
        Headline("Unsent work", unsent, f"on {plural(waiting, 'laptop')}" if waiting else ""),
        Headline("Oldest unsent change", _age(oldest, scope.now)),
        Headline("Ready to go offline", f"{ready:,}", f"of {len(laptops):,}"),
    ]
    table = Table(
        "laptops",
        "Whose work is at risk, and why?",
        list(_COLUMNS),
        list(_COLUMNS.values()),
        [_row(laptop, scope.now) for laptop in laptops],
        "No laptop has joined. Add one under Laptops, and it reports by itself.",
    )
    return Content(headlines, [backlog(scope)], [table])


def _laptop(live: LiveDevice, scope: Scope) -> _Laptop:
    latest = latest_of(live.device)
    if not (latest and latest.at and (report := latest.report)):
        return _Laptop(live, None, [], None, None)
    volumes = [v for v in report.volumes if not scope.volume or v.volume == scope.volume.pk]
    ages_s = [volume.oldest_change_s for volume in volumes if volume.pending_records]
    oldest = latest.at - timedelta(seconds=max(ages_s)) if ages_s else None
    return _Laptop(live, report, volumes, oldest, readiness_of(report))


def _risk(laptop: _Laptop, now: datetime) -> tuple[bool, datetime, bool, datetime]:
    """Old unsent work first, then the unready, then those that were silent longest."""
    device = laptop.live.device
    is_ready = laptop.readiness is not None and laptop.readiness.is_ready is not False
    seen = now if laptop.live.presence is Presence.CONNECTED else device.last_seen
    oldest = laptop.oldest_change_at
    return oldest is None, oldest or now, is_ready, seen or device.created_at


def _row(laptop: _Laptop, now: datetime) -> list[Cell]:
    device, readiness = laptop.live.device, laptop.readiness
    seen = humane_age((now - device.last_seen).total_seconds()) if device.last_seen else "never"
    records = sum(volume.pending_records for volume in laptop.volumes)
    unsent = f"{humane_size(laptop.pending_bytes)}, {plural(records, 'change')}"
    return [
        Cell(device.name, url=device.get_absolute_url()),
        Cell(device.user.username),
        Cell(laptop.state, tone=_TONES.get(laptop.state, "secondary")),
        Cell(seen, device.last_seen or ""),
        Cell(unsent if records else "none", laptop.pending_bytes)
        if readiness
        else Cell(UNKNOWN, ""),
        Cell(_age(laptop.oldest_change_at, now), laptop.oldest_change_at or ""),
        Cell(laptop.cause or UNKNOWN, laptop.cause),
        Cell(readiness.text, tone=_READY_TONES[readiness.is_ready])
        if readiness
        else Cell("has not reported", tone="secondary"),
    ]


def _age(moment: datetime | None, now: datetime) -> str:
    return humane_duration((now - moment).total_seconds()) if moment else UNKNOWN
