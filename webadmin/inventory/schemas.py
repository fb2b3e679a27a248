"""How the API shows servers, volumes and devices."""

from datetime import datetime
from typing import Self

from ninja import Schema

from webadmin.inventory.models import Vsg
from webadmin.inventory.state import (
    LiveDevice,
    LiveReplica,
    LiveServer,
    LiveVolume,
    Presence,
    Reach,
    Standing,
)
from webadmin.telemetry.standing import VolumeStanding, latest_of, volumes_of


class ServerOut(Schema):
    name: str
    state: Reach
    addresses: list[str]
    error: str
    last_seen: datetime | None
    release: str | None
    configuration_number: int | None
    is_configured: bool
    disk_total_bytes: int | None
    disk_free_bytes: int | None
    clients: int | None

    @classmethod
    def of(cls, live: LiveServer, published_number: int) -> Self:
        poll, status = live.poll, live.status
        return cls(
            name=live.server.name,
            state=live.reach,
            addresses=live.server.addresses,
            error=poll.error if poll else "",
            last_seen=poll.answered_at if poll else None,
            release=status.release if status else None,
            configuration_number=status.configuration_number if status else None,
            is_configured=status is not None and status.configuration_number == published_number,
            disk_total_bytes=status.disk_total_bytes if status else None,
            disk_free_bytes=status.disk_free_bytes if status else None,
            clients=len(status.clients) if status else None,
        )


class VsgOut(Schema):
    name: str
    servers: list[str]

    @staticmethod
    def resolve_servers(vsg: Vsg) -> list[str]:
        return [server.name for server in vsg.members]


class ReplicaOut(Schema):
    server: str
    state: Standing
    digest: str | None
    vector: dict[str, int] | None
    lag_entries: int

    @classmethod
    def of(cls, live: LiveReplica) -> Self:
        return cls(
            server=live.server.name,
            state=live.standing,
            digest=live.status.digest if live.status else None,
            vector=dict(live.status.vector) if live.status else None,
            lag_entries=live.lag_entries,
        )


class VolumeOut(Schema):
    id: int
    name: str
    vsg: str
    is_root: bool
    mount_path: str
    quota_bytes: int
    history_days: int
    blocks_conflicts: bool
    used_bytes: int | None
    conflicts: int | None
    replicas: list[ReplicaOut]

    @classmethod
    def of(cls, live: LiveVolume) -> Self:
        volume, status = live.volume, live.freshest
        return cls(
            id=volume.pk,
            name=volume.name,
            vsg=volume.vsg.name,
            is_root=volume.is_root,
            mount_path=volume.mount_path,
            quota_bytes=volume.quota_bytes,
            history_days=volume.history_days,
            blocks_conflicts=volume.blocks_conflicts,
            used_bytes=status.used_bytes if status else None,
            conflicts=status.conflicts if status else None,
            replicas=[ReplicaOut.of(replica) for replica in live.replicas],
        )


class DeviceOut(Schema):
    name: str
    user: str
    state: Presence
    servers: list[str]
    last_seen: datetime | None
    bandwidth_bps: float | None
    pending_bytes: int | None
    reported_at: datetime | None
    oldest_change_at: datetime | None
    volumes: list[VolumeStanding]
    """As last reported."""

    @classmethod
    def of(cls, live: LiveDevice, volume_names: dict[int, str]) -> Self:
        device = live.device
        latest = latest_of(device)
        return cls(
            name=device.name,
            user=device.user.username,
            state=live.presence,
            servers=live.servers,
            last_seen=device.last_seen,
            bandwidth_bps=device.bandwidth_bps,
            pending_bytes=device.pending_bytes,
            reported_at=latest.at if latest else None,
            oldest_change_at=latest.oldest_change_at if latest else None,
            volumes=volumes_of(latest.report, volume_names) if latest and latest.report else [],
        )
