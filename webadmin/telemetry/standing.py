"""A laptop's latest report, in words."""

from collections.abc import Mapping
from dataclasses import dataclass

from msgspec import structs

from cluster.commands import plural
from cluster.protocol.reports import Report
from webadmin.inventory.models import Device, Volume
from webadmin.telemetry.models import Latest


@dataclass(frozen=True)
class VolumeStanding:
    name: str
    state: str
    avsg: list[str]
    pending_records: int
    pending_bytes: int
    refused_records: int


@dataclass(frozen=True)
class Readiness:
    """To go offline."""

    is_ready: bool | None
    """None if its user has not said what it should have."""
    text: str


def latest_of(device: Device) -> Latest | None:
    """Select `latest` with the devices."""
    return getattr(device, "latest", None)


def volume_names() -> dict[int, str]:
    return dict(Volume.objects.values_list("pk", "name"))


def volumes_of(report: Report, names: Mapping[int, str]) -> list[VolumeStanding]:
    return [
        VolumeStanding(
            names.get(volume.volume, f"#{volume.volume}"),
            volume.state.name.lower(),
            [report.links[index].server for index in volume.avsg],
            volume.pending_records,
            volume.pending_bytes,
            volume.refused_records,
        )
        for volume in report.volumes
    ]


def transactions_of(report: Report) -> dict[str, int]:
    """How many are in each state, less the states that have none."""
    counts = structs.asdict(report.transactions) if report.transactions else {}
    return {state.replace("_", " "): count for state, count in counts.items() if count}


def readiness_of(report: Report) -> Readiness:
    cache = report.cache
    if cache.missing_files:
        return Readiness(False, f"lacks {plural(cache.missing_files, 'hoarded file')}")
    if any(volume.pending_records for volume in report.volumes):
        return Readiness(False, "has unsent work")
    return Readiness(True, "ready") if cache.hoarded_files else Readiness(None, "hoards nothing")
