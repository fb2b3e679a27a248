"""Changing which servers hold a volume: add first, wait until they have it all, then remove.

A server that is dropped keeps its copy until the members have all of it, so undoing an unfinished
change is safe at any point.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import QuerySet

from cluster.commands import plural
from cluster.protocol.control import CONFIGURE, ReplicaStatus
from webadmin.audit.log import audit
from webadmin.inventory.calls import call_each
from webadmin.inventory.changes import seat
from webadmin.inventory.configuration import publish
from webadmin.inventory.models import Server, Volume, Vsg
from webadmin.inventory.polling import POLL_TIMEOUT_S, poll_servers
from webadmin.inventory.safety import covers, objection_to_keeping
from webadmin.inventory.state import LiveVolume, Reach, Standing, live_servers, live_volumes
from webadmin.jobs.run import Cancelled, JobFailure, Run

OUT_OF_REACH_S = 120.0
"""How long a server that is needed may be away before the change is undone."""
_PAUSE_S = 0.5


def check(
    volumes: QuerySet[Volume], before: Sequence[Server], after: Sequence[Server], accepts_loss: bool
) -> None:
    """Refuses a change that could not finish, or that would remove the last up-to-date copy."""
    servers = live_servers()
    up = {live.server for live in servers if live.reach is Reach.UP}
    for live in live_volumes(servers, volumes):
        if objection := objection_to_keeping(live, after, accepts_loss=accepts_loss):
            raise ValidationError(objection)
        if absent := [server for server in after if server not in before and server not in up]:
            raise ValidationError(f"{absent[0]} is not up, so it cannot be filled.")
        if up.isdisjoint(after):
            raise ValidationError(
                f"That would remove the last up-to-date copy of {live.volume}: none of the "
                "servers that would keep it is up."
            )


def change_members(
    run: Run, vsg: Vsg, before: list[Server], after: list[Server], accepts_loss: bool
) -> None:
    poll_servers()
    with _undoing(run, lambda: seat(vsg, before)):
        check(vsg.volumes.all(), before, after, accepts_loss)
        seat(vsg, list(dict.fromkeys(before + after)))
        _await_copies(run, vsg.volumes.all(), before, after, accepts_loss)
    with transaction.atomic():
        seat(vsg, after)
        names = [{"servers": [server.name for server in each]} for each in (before, after)]
        audit(run.job.created_by, "changed", vsg, before=names[0], after=names[1])
    _push()
    run.log(f"{vsg} is now on {', '.join(map(str, after))}.")


def move(run: Run, volume: Volume, target: Vsg, accepts_loss: bool) -> None:
    row, source = Volume.objects.filter(pk=volume.pk), volume.vsg
    poll_servers()
    with _undoing(run, lambda: row.update(moving_to=None)):
        check(row, source.members, target.members, accepts_loss)
        row.update(moving_to=target)
        _await_copies(run, row, source.members, target.members, accepts_loss)
    with transaction.atomic():
        row.update(vsg=target, moving_to=None)
        before, after = {"vsg": source.name}, {"vsg": target.name}
        audit(run.job.created_by, "moved", volume, before=before, after=after)
    _push()
    run.log(f"{volume} is now in {target}.")


def _await_copies(
    run: Run,
    volumes: QuerySet[Volume],
    before: list[Server],
    after: list[Server],
    accepts_loss: bool,
) -> None:
    """Each is measured against the previous poll, as a busy volume is never quite level."""
    newcomers = [server for server in after if server not in before]
    if newcomers:
        run.log(f"Filling {', '.join(map(str, newcomers))}. The volumes stay in use meanwhile.")
    goals: dict[int, list[ReplicaStatus]] = {}
    feasible_s = time.monotonic()
    while True:
        _push()
        lives = live_volumes(live_servers(), volumes.all())
        done = sum(_is_copied(live, goals.get(live.volume.pk), newcomers, after) for live in lives)
        try:
            check(volumes.all(), before, after, accepts_loss)
            if done == len(lives):
                return
            feasible_s = time.monotonic()
        except ValidationError:
            if time.monotonic() - feasible_s >= OUT_OF_REACH_S:
                raise
        run.progress(done, len(lives), f"{done} of {plural(len(lives), 'volume')} copied")
        run.check()
        time.sleep(_PAUSE_S if goals else 0)
        goals = {
            live.volume.pk: [r.status for r in live.replicas if r.is_serving and r.status]
            for live in lives
        }


def _is_copied(
    live: LiveVolume,
    goals: list[ReplicaStatus] | None,
    newcomers: list[Server],
    after: list[Server],
) -> bool:
    if not goals or any(replica.standing is Standing.DIVERGED for replica in live.replicas):
        return False
    whole = {r.server for r in live.replicas if all(covers(r, goal) for goal in goals)}
    return whole.issuperset(newcomers) and not whole.isdisjoint(after)


@contextmanager
def _undoing(run: Run, undo: Callable[[], object]) -> Iterator[None]:
    try:
        yield
    except (Cancelled, JobFailure, ValidationError):
        undo()
        _push()
        run.log("The replicas are as they were.")
        raise


def _push() -> None:
    """Without waiting for another job, which might be queued behind this one."""
    configuration = publish()
    statuses = poll_servers()
    if behind := [s for s in statuses if statuses[s].configuration_number < configuration.number]:
        call_each(behind, CONFIGURE, configuration, POLL_TIMEOUT_S)
        poll_servers(behind)
