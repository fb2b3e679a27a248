"""Storing laptops' reports, each once, however often and by whichever server it comes."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from django.db.models import Q
from msgspec import structs

from cluster.protocol.reports import (
    MAX_AGE_S,
    ChunkReport,
    ConflictReport,
    LinkReport,
    Report,
    Settlement,
    Spooled,
    VolumeReport,
    read_report,
)
from webadmin.inventory.models import Device, Volume
from webadmin.telemetry.models import Activity, Chunk, Clash, Latest, LinkSample, Receipt

_MAX_RANGES = 64
_MAX_DRIFT = timedelta(seconds=15)
"""More than a report spends in transit."""
_CHUNK_SUMS = frozenset(Activity.SUMS) & frozenset(ChunkReport.__struct_fields__)


def store(spooled: Sequence[Spooled], dropped: dict[str, int], now: datetime) -> None:
    """Call it in a transaction, and not twice at once. Ages count back from `now`."""
    if not (spooled or dropped):
        return
    named = Device.objects.filter(name__in={each.device for each in spooled} | dropped.keys())
    devices = {device.name: device for device in named.select_related("user")}
    reports = [(each, read_report(each.body)) for each in spooled]
    intake = _Intake(list(devices.values()), [report for _, report in reports if report], now)
    for each, report in reports:
        # A deleted laptop's name may have gone to another person's.
        if (device := devices.get(each.device)) and device.user.username == each.user:
            latest = intake.latest[device.pk]
            if report:
                at = now - timedelta(seconds=min(each.age_s, MAX_AGE_S))
                intake.add(device, at, each.body, report)
                latest.release = each.release or latest.release
            else:
                latest.dropped_reports += 1
    for name in dropped.keys() & devices.keys():
        intake.latest[devices[name].pk].dropped_reports += dropped[name]
    intake.save()


class _Intake:
    def __init__(self, devices: list[Device], reports: list[Report], now: datetime) -> None:
        self._now = now
        self.latest = {device.pk: Latest(device=device) for device in devices}
        self.latest |= Latest.objects.in_bulk(list(self.latest))
        runs = {report.run.hex() for report in reports}
        receipts = Receipt.objects.filter(device__in=devices, run__in=runs)
        self._receipts = {(each.device_id, each.run): each for each in receipts}
        self._volumes = set(Volume.objects.values_list("pk", flat=True))
        self._devices: dict[int, Device] = {}
        self._links: list[LinkSample] = []
        self._activities: list[Activity] = []
        self._chunks: list[Chunk] = []

    def add(self, device: Device, at: datetime, body: bytes, report: Report) -> None:
        run, uptime = report.run.hex(), timedelta(milliseconds=report.uptime_ms)
        new = Receipt(device=device, run=run, started_at=at - uptime)
        receipt = self._receipts.setdefault((device.pk, run), new)
        receipt.at = self._now
        if not _admit(receipt.ranges, report.number):
            return
        if abs(new.started_at - receipt.started_at) > _MAX_DRIFT:
            receipt.started_at = new.started_at
        at = receipt.started_at + uptime
        self._links.append(link := _link(device, at, report))
        self._activities += (
            _activity(device, at, volume, report.chunks)
            for volume in report.volumes
            if volume.usage and volume.volume in self._volumes
        )
        self._chunks += (_chunk(device, at, c) for c in report.chunks if c.volume in self._volumes)
        for conflict in report.conflicts:
            if conflict.volume in self._volumes:
                _note_conflict(device, at - timedelta(seconds=conflict.age_s), conflict)
        latest = self.latest[device.pk]
        latest.errors += report.errors
        if _supersedes(report, at, latest):
            ages_s = [each.oldest_change_s for each in report.volumes if each.pending_records]
            latest.at, latest.body, latest.report = at, body, report
            latest.oldest_change_at = at - timedelta(seconds=max(ages_s)) if ages_s else None
            device.pending_bytes = sum(volume.pending_bytes for volume in report.volumes)
            device.bandwidth_bps = link.bandwidth_bps if report.link else device.bandwidth_bps
            self._devices[device.pk] = device

    def save(self) -> None:
        LinkSample.objects.bulk_create(self._links)
        Activity.objects.bulk_create(self._activities)
        Chunk.objects.bulk_create(self._chunks)
        Receipt.objects.bulk_create(
            self._receipts.values(),
            update_conflicts=True,
            unique_fields=["id"],
            update_fields=["ranges", "started_at", "at"],
        )
        Latest.objects.bulk_create(
            self.latest.values(),
            update_conflicts=True,
            unique_fields=["device"],
            update_fields=[f.name for f in Latest._meta.concrete_fields if not f.primary_key],
        )
        # One row at a time, or this and a poll could lock the same rows in opposite orders.
        for key, device in sorted(self._devices.items()):
            row, at = Device.objects.filter(pk=key), self.latest[key].at
            row.update(bandwidth_bps=device.bandwidth_bps, pending_bytes=device.pending_bytes)
            row.filter(Q(last_seen=None) | Q(last_seen__lt=at)).update(last_seen=at)


def _admit(ranges: list[list[int]], number: int) -> bool:
    """Adds the number, and says whether it is new."""
    if any(first <= number <= last for first, last in ranges):
        return False
    merged: list[list[int]] = []
    for first, last in sorted([*ranges, [number, number]]):
        if merged and merged[-1][1] + 1 == first:
            merged[-1][1] = last
        else:
            merged.append([first, last])
    if len(merged) > _MAX_RANGES:  # the oldest gap is given up
        merged[:2] = [[merged[0][0], merged[1][1]]]
    ranges[:] = merged
    return True


def _supersedes(report: Report, at: datetime, latest: Latest) -> bool:
    if latest.at is None or latest.report is None:
        return True
    is_same_run = report.run == latest.report.run
    return report.number > latest.report.number if is_same_run else at >= latest.at


def _link(device: Device, at: datetime, report: Report) -> LinkSample:
    link = report.link or LinkReport("")
    return LinkSample(
        device=device,
        at=at,
        reported_state=report.state,
        server=link.server,
        bandwidth_bps=link.send_bps or link.receive_bps or None,
        receive_bps=link.receive_bps or None,
        rtt_ms=link.rtt_us / 1000 or None,
        **dict(zip(LinkSample.SUMS, report.spent_s, strict=True)),
    )


def _activity(
    device: Device, at: datetime, volume: VolumeReport, chunks: Sequence[ChunkReport]
) -> Activity:
    assert volume.usage
    own = [chunk for chunk in chunks if chunk.volume == volume.volume]
    return Activity(
        device=device,
        volume_id=volume.volume,
        at=at,
        pending_bytes=volume.pending_bytes,
        **structs.asdict(volume.usage),
        **{name: sum(getattr(chunk, name) for chunk in own) for name in _CHUNK_SUMS},
    )


def _chunk(device: Device, at: datetime, chunk: ChunkReport) -> Chunk:
    return Chunk(
        device=device,
        volume_id=chunk.volume,
        at=at - timedelta(seconds=chunk.age_s),
        batches=chunk.batches,
        records=chunk.records,
        logged_bytes=chunk.content_bytes + chunk.cancelled_bytes,
        content_bytes=chunk.content_bytes,
        wire_bytes=chunk.wire_bytes,
        duration_s=chunk.duration_ms / 1000,
        bandwidth_bps=chunk.bandwidth_bps or None,
        outcome=chunk.failure or Chunk.ADMITTED,
    )


def _note_conflict(device: Device, at: datetime, news: ConflictReport) -> None:
    """News of its end may come before that of its beginning."""
    fields = {"volume_id": news.volume, "kind": news.kind.name.lower(), "opened_at": at}
    clash, _ = Clash.objects.get_or_create(device=device, key=news.key.hex(), defaults=fields)
    clash.opened_at = min(clash.opened_at, at)
    if news.settlement is not Settlement.OPEN and clash.settled_at is None:
        clash.settled_at, clash.settlement = at, news.settlement.name.lower().replace("_", " ")
    clash.save()
