"""Giving a resolution job to a replica that has returned, or that lags and gets no closer."""

from datetime import timedelta
from functools import partial

from django.db.models import Q
from django.utils import timezone

from webadmin.inventory.state import (
    LiveReplica,
    LiveServer,
    LiveVolume,
    Standing,
    live_servers,
    live_volumes,
)
from webadmin.jobs.lifecycle import submit
from webadmin.jobs.models import UNFINISHED, Job, State
from webadmin.maintenance.job_kinds import resolve
from webadmin.maintenance.models import TroubledReplica
from webadmin.maintenance.volumes import OnVolumes

_PAUSE_AFTER_FAILURE = timedelta(minutes=15)


def resolve_laggards() -> None:
    servers = {live.server.pk: live for live in live_servers()}
    troubled = {(row.volume_id, row.server_id): row for row in TroubledReplica.objects.all()}
    for live in live_volumes(list(servers.values())):
        if len(live.replicas) < 2:
            continue
        is_due = False
        for replica in live.replicas:
            before = troubled.get((live.volume.pk, replica.server.pk))
            if replica.is_serving and not _meets_peers(servers[replica.server.pk], live):
                continue  # no job can help until they reach each other
            is_due |= _watch(live, replica, before)
        if is_due and not _is_in_hand(live.volume.name):
            submit(resolve, OnVolumes(live.volume.name), once=True)


def _watch(live: LiveVolume, replica: LiveReplica, before: TroubledReplica | None) -> bool:
    """Notes how the replica stands, and says whether it needs a job."""
    note = partial(
        TroubledReplica.objects.update_or_create, volume=live.volume, server=replica.server
    )
    if replica.standing is Standing.UNREACHABLE:
        if before is None or before.vector is not None:
            note(defaults={"vector": None})
        return False
    if not (replica.is_serving and replica.status):
        return False
    vector = sorted(map(list, replica.status.vector))
    if replica.lag_entries:
        note(defaults={"vector": vector})
    elif before:
        before.delete()
    has_returned = before is not None and before.vector is None
    is_stuck = before is not None and before.vector == vector and replica.lag_entries > 0
    return has_returned or is_stuck


def _meets_peers(server: LiveServer, live: LiveVolume) -> bool:
    others = {r.server.name for r in live.replicas if r.is_serving} - {server.server.name}
    return bool(others and server.status and others <= set(server.status.peers))


def _is_in_hand(volume: str) -> bool:
    failed = Q(state=State.FAILED, finished_at__gt=timezone.now() - _PAUSE_AFTER_FAILURE)
    jobs = Job.objects.filter(kind=resolve.name, arguments__volume=volume)
    return jobs.filter(Q(state__in=UNFINISHED) | failed).exists()
