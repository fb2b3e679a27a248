"""The intended cluster beside what its servers last said. Each reader takes a few queries."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum
from functools import cached_property

from django.db.models import QuerySet
from django.utils import timezone

from cluster.protocol.control import ReplicaState, ReplicaStatus, ServerStatus
from webadmin.accounts.models import User
from webadmin.core.access import Audience
from webadmin.inventory.models import Device, Poll, Server, Volume

POLL_STALE_AFTER = timedelta(seconds=60)


class Reach(StrEnum):
    UP = "up"
    UNREACHABLE = "unreachable"
    UNKNOWN = "unknown"
    """Not polled lately, which says more of the control plane than of the server."""
    NOT_JOINED = "not joined"
    REVOKED = "revoked"


class Standing(StrEnum):
    IN_STEP = "in step"
    CATCHING_UP = "catching up"
    DIVERGED = "diverged"
    """It has the same entries as another replica, and yet a different tree."""
    FILLING = "filling"
    MISSING = "missing"
    UNREACHABLE = "unreachable"
    UNKNOWN = "unknown"


class Presence(StrEnum):
    CONNECTED = "connected"
    AWAY = "away"
    UNKNOWN = "unknown"
    NOT_JOINED = "not joined"
    REVOKED = "revoked"


@dataclass(frozen=True)
class LiveServer:
    server: Server
    reach: Reach
    poll: Poll | None

    @property
    def status(self) -> ServerStatus | None:
        """The last one, however old."""
        return self.poll.status if self.poll else None

    @property
    def disk_used_percent(self) -> int | None:
        if not (self.status and self.status.disk_total_bytes):
            return None
        return 100 - 100 * self.status.disk_free_bytes // self.status.disk_total_bytes

    @cached_property
    def replicas(self) -> dict[int, ReplicaStatus]:
        return {replica.volume: replica for replica in self.status.replicas} if self.status else {}


@dataclass(frozen=True)
class LiveReplica:
    server: Server
    standing: Standing
    status: ReplicaStatus | None
    lag_entries: int
    """How many entries other replicas are known to have, and it has not."""

    @property
    def is_serving(self) -> bool:
        return self.standing in (Standing.IN_STEP, Standing.CATCHING_UP, Standing.DIVERGED)


@dataclass(frozen=True)
class LiveVolume:
    volume: Volume
    replicas: list[LiveReplica]

    @property
    def freshest(self) -> ReplicaStatus | None:
        known = [replica for replica in self.replicas if replica.status]
        best = min(known, key=lambda r: (not r.is_serving, r.lag_entries), default=None)
        return best.status if best else None


@dataclass(frozen=True)
class LiveDevice:
    device: Device
    presence: Presence
    servers: list[str]
    """Those to which it is connected."""


def live_servers() -> list[LiveServer]:
    live = []
    for server in Server.objects.select_related("certificate", "poll"):
        poll = getattr(server, "poll", None)
        live.append(LiveServer(server, _reach(server, poll), poll))
    return live


def live_server(server: Server) -> LiveServer:
    return next(live for live in live_servers() if live.server == server)


def live_volume(volume: Volume) -> LiveVolume:
    return live_volumes(live_servers(), Volume.objects.filter(pk=volume.pk))[0]


def live_volumes(
    servers: list[LiveServer], volumes: QuerySet[Volume] | None = None
) -> list[LiveVolume]:
    by_key = {live.server.pk: live for live in servers}
    chosen = Volume.objects.all() if volumes is None else volumes
    return [
        _live_volume(volume, [by_key[s.pk] for s in volume.holders if s.pk in by_key])
        for volume in chosen.select_related("vsg").prefetch_related(*Volume.SEATS)
    ]


def devices_visible_to(user: User) -> QuerySet[Device]:
    devices = Device.objects.select_related("user", "certificate")
    return devices if Audience.VIEWER.admits(user) else devices.filter(user=user)


def live_devices(servers: list[LiveServer], devices: Iterable[Device]) -> list[LiveDevice]:
    connections: dict[str, list[str]] = {}
    for live in servers:
        if live.reach is Reach.UP and live.status:
            for name in {client.device for client in live.status.clients}:
                connections.setdefault(name, []).append(live.server.name)
    is_watched = any(live.reach is Reach.UP for live in servers)

    def presence(device: Device) -> Presence:
        if not device.has_joined:
            return Presence.NOT_JOINED
        if device.is_revoked:
            return Presence.REVOKED
        if device.name in connections:
            return Presence.CONNECTED
        return Presence.AWAY if is_watched else Presence.UNKNOWN

    return [LiveDevice(d, presence(d), connections.get(d.name, [])) for d in devices]


def _reach(server: Server, poll: Poll | None) -> Reach:
    if not server.has_joined:
        return Reach.NOT_JOINED
    if server.is_revoked:
        return Reach.REVOKED
    if poll is None or timezone.now() - poll.polled_at > POLL_STALE_AFTER:
        return Reach.UNKNOWN
    return Reach.UNREACHABLE if poll.error else Reach.UP


def _live_volume(volume: Volume, members: list[LiveServer]) -> LiveVolume:
    newest: dict[str, int] = {}
    digests: dict[frozenset[tuple[str, int]], set[str]] = {}
    for live in members:
        if (status := live.replicas.get(volume.pk)) and live.reach is Reach.UP:
            for origin, count in status.vector:
                newest[origin] = max(count, newest.get(origin, 0))
            if status.state is ReplicaState.SERVING:
                digests.setdefault(frozenset(status.vector), set()).add(status.digest)

    def replica(live: LiveServer) -> LiveReplica:
        status = live.replicas.get(volume.pk)
        held = dict(status.vector) if status else {}
        lag = sum(max(0, count - held.get(origin, 0)) for origin, count in newest.items())
        if live.reach is not Reach.UP:
            standing = Standing.UNKNOWN if live.reach is Reach.UNKNOWN else Standing.UNREACHABLE
        elif status is None:
            standing = Standing.MISSING
        elif status.state is not ReplicaState.SERVING:
            standing = Standing.FILLING
        elif len(digests[frozenset(status.vector)]) > 1:
            standing = Standing.DIVERGED
        else:
            standing = Standing.CATCHING_UP if lag else Standing.IN_STEP
        return LiveReplica(live.server, standing, status, lag)

    return LiveVolume(volume, [replica(live) for live in members])
