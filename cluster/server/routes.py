"""Every procedure that is about one volume: who may call it, and which part answers."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from inspect import isawaitable
from typing import Any, TypeVar

from msgspec import DecodeError

from cluster.protocol import (
    caching,
    certification,
    control,
    peers,
    refusals,
    reintegration,
    transfer,
)
from cluster.protocol.caching import MAX_PAGE_ROWS
from cluster.protocol.peers import Phase
from cluster.server.gate import Caller, Gate
from cluster.server.serving.bounds import require_at_most, require_ids
from cluster.server.storage.folders import DAMAGE
from cluster.server.storage.space import refusing_when_full
from cluster.server.volume import Volume
from cluster.server.volumes import Volumes
from rpc2 import Call, Procedure, Refused, Role, Service

Req = TypeVar("Req")
Rep = TypeVar("Rep")
Readiness = Callable[[Volume, Caller], bool]

CLIENTS = (Role.DEVICE, Role.CONTROL)
CONTROL = (Role.CONTROL,)
SERVERS = (Role.SERVER,)

_MAX_WAIT_S = 3600.0


def _is_serving(volume: Volume, caller: Caller) -> bool:
    return volume.is_serving


def _is_whole(volume: Volume, caller: Caller) -> bool:
    return volume.replica.is_whole


def _is_held(volume: Volume, caller: Caller) -> bool:
    return True


def _takes_chunks(volume: Volume, caller: Caller) -> bool:
    is_restoring = volume.replica.phase is Phase.BLANK and volume.charter.awaits_restore
    return volume.is_serving or (is_restoring and caller.names is None)


class _Router:
    def __init__(self, service: Service, gate: Gate, volumes: Volumes) -> None:
        self._service = service
        self._gate = gate
        self._volumes = volumes

    def add(
        self,
        procedure: Procedure[Req, Rep],
        roles: Collection[Role],
        answer: Callable[[Volume, Caller, Req], Rep | Awaitable[Rep]],
        is_ready: Readiness = _is_serving,
    ) -> None:
        async def handle(call: Call, request: Any) -> Any:
            caller = self._gate.admit(call, roles)
            volume = self._volumes.get(request.volume)
            unavailable = f"this server does not serve volume {request.volume} now"
            if volume is None or not is_ready(volume, caller):
                raise Refused(refusals.UNAVAILABLE, unavailable)
            volume.replica.meters.operations += caller.names is not None
            try:
                with volume.tasks.guest(), refusing_when_full():
                    reply = answer(volume, caller, request)
                    return await reply if isawaitable(reply) else reply
            except asyncio.CancelledError:
                if volume.is_closed:
                    raise Refused(refusals.UNAVAILABLE, unavailable) from None
                raise
            except DecodeError as error:
                volume.replica.note_damage(error)
                raise Refused(refusals.UNAVAILABLE, f"its copy is damaged: {error}") from error
            except DAMAGE as error:
                volume.tasks.on_failure(error)
                raise Refused(refusals.UNAVAILABLE, f"its copy is damaged: {error}") from error

        self._service.add(procedure, handle)


def add_volume_routes(service: Service, gate: Gate, volumes: Volumes) -> None:
    add = _Router(service, gate, volumes).add

    add(caching.LIST_CHANGES, CLIENTS, lambda v, c, r: v.changes.list_changes(c, r))
    add(caching.INSPECT, CLIENTS, _inspect)
    add(caching.WATCH, CLIENTS, _watch)
    add(caching.LIST_DIRECTORY, CLIENTS, lambda v, c, r: v.listings.directory(c, r))
    add(caching.LIST_DIRECTORIES, CLIENTS, lambda v, c, r: v.listings.directories(c, r))
    add(caching.LIST_CONFLICTS, CLIENTS, lambda v, c, r: v.listings.conflicts(c, r))
    add(caching.LIST_HISTORY, CLIENTS, lambda v, c, r: v.listings.history(c, r))
    add(caching.LIST_SNAPSHOTS, CLIENTS, lambda v, c, r: v.replica.state.snapshots())
    add(caching.PROBE, CLIENTS, lambda v, c, r: v.probed())
    add(caching.RESOLVE, CLIENTS, _resolve)

    add(transfer.FETCH, CLIENTS, lambda v, c, r: v.content.fetch(c, r))
    add(transfer.FIND_MISSING, CLIENTS, lambda v, c, r: v.content.find_missing(c, r), _takes_chunks)
    add(transfer.UPLOAD, CLIENTS, lambda v, c, r: v.content.upload(c, r), _takes_chunks)

    add(reintegration.REINTEGRATE, CLIENTS, lambda v, c, r: v.batches.reintegrate(c, r))
    add(reintegration.REHEARSE, CLIENTS, lambda v, c, r: v.batches.rehearse(c, r))
    add(reintegration.AWAIT_REPLICAS, CLIENTS, _await_replicas)
    add(reintegration.FIND_UNAPPLIED, CLIENTS, _find_unapplied)

    add(control.SCRUB, CONTROL, lambda v, c, r: v.upkeep.scrub(), _is_whole)
    add(control.EXPORT_ROWS, CONTROL, lambda v, c, r: v.backup.export_rows(c, r))
    add(control.IMPORT, CONTROL, lambda v, c, r: v.backup.import_rows(c, r), _is_held)
    add(
        control.READ_CHUNKS,
        CONTROL + SERVERS,
        lambda v, c, r: v.content.read_chunks(c, r),
        _is_held,
    )

    add(certification.ELECT, SERVERS, lambda v, c, r: v.desk.voter.elect(r), _is_held)
    add(certification.RENEW, SERVERS, lambda v, c, r: v.desk.voter.renew(r), _is_held)
    add(certification.CERTIFY, SERVERS, lambda v, c, r: v.desk.take_over(c.call.connection, r))

    add(peers.PUSH, SERVERS, lambda v, c, r: v.replicator.answer(c.call, r), _is_held)
    add(
        peers.COPY_RANGE,
        SERVERS,
        lambda v, c, r: v.donor.copy_range(c.call.connection, r),
        _is_held,
    )
    add(
        peers.COPY_CHANGES,
        SERVERS,
        lambda v, c, r: v.donor.copy_changes(c.call.connection),
        _is_held,
    )


def _inspect(volume: Volume, caller: Caller, request: caching.Inspect) -> caching.Inspected:
    inspected = volume.changes.inspect(caller, request)
    if inspected.behind_objects or inspected.behind_names:
        volume.replicator.hurry()
    return inspected


def _watch(volume: Volume, caller: Caller, request: caching.Watch) -> None:
    directories = request.directories or ()
    require_at_most(len(directories), MAX_PAGE_ROWS, "directories")
    require_ids(directories)
    volume.callbacks.watch(caller.call.connection, request)


async def _resolve(volume: Volume, caller: Caller, request: caching.OfVolume) -> caching.Probed:
    await volume.replicator.resolve()
    _require_serving(volume)
    return volume.probed()


async def _await_replicas(
    volume: Volume, caller: Caller, request: reintegration.AwaitReplicas
) -> tuple[str, ...]:
    timeout_s = min(request.timeout_s, _MAX_WAIT_S) if request.timeout_s > 0 else 0
    return await volume.replicator.await_replicas(timeout_s)


def _find_unapplied(volume: Volume, caller: Caller, request: reintegration.FindUnapplied) -> bytes:
    require_at_most(len(request.ids), 10 * MAX_PAGE_ROWS, "store ids")
    require_ids(request.ids)
    return bytes(not volume.replica.state.has_applied(store_id) for store_id in request.ids)


def _require_serving(volume: Volume) -> None:
    if not volume.is_serving:
        raise Refused(refusals.UNAVAILABLE, f"this server is filling {volume.charter.name}")
