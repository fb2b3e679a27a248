"""Making a volume's replicas exchange what they have, and proving that they then agree."""

import time
from collections.abc import Iterable

import msgspec

from cluster.protocol.caching import RESOLVE, OfVolume
from cluster.protocol.control import ReplicaState, ReplicaStatus
from webadmin.inventory.calls import call_each
from webadmin.inventory.models import Server, Volume
from webadmin.inventory.polling import poll_servers
from webadmin.jobs.models import Level
from webadmin.jobs.run import JobFailure, Run

PATIENCE_S = 60.0
"""How long replicas may go without coming any closer."""
_PAUSE_S = 0.5


class Resolved(msgspec.Struct):
    volume: str
    digests: dict[str, str]
    conflicts: int
    left_out: list[str]
    """Members that are unreachable, or still being filled."""


def resolve(run: Run, volume: Volume) -> Resolved:
    """Done once each replica has all that any had at the start: writers never stop for it."""
    members = volume.vsg.members
    goal: dict[str, int] = {}
    for status in (statuses := _statuses(volume, members)).values():
        for origin, count in status.vector:
            goal[origin] = max(count, goal.get(origin, 0))
    least_lag, deadline_s = None, 0.0
    while True:
        call_each(statuses, RESOLVE, OfVolume(volume.pk))
        statuses = _statuses(volume, members)
        lags = {server: _lag(status, goal) for server, status in statuses.items()}
        if not (lag := sum(lags.values())) and not _have_diverged(statuses.values()):
            break
        if least_lag is None or lag < least_lag:
            least_lag, deadline_s = lag, time.monotonic() + PATIENCE_S
        elif time.monotonic() > deadline_s:
            raise JobFailure(_impasse(volume, [server.name for server in lags if lags[server]]))
        run.check()
        time.sleep(_PAUSE_S)
    left_out = [server.name for server in members if server not in statuses]
    for name in left_out:
        run.log(f"{name} does not serve {volume} now, and will catch up later.", Level.WARNING)
    run.log(f"{volume} is in step on {', '.join(server.name for server in statuses)}.")
    digests = {server.name: status.digest for server, status in statuses.items()}
    return Resolved(volume.name, digests, max(s.conflicts for s in statuses.values()), left_out)


def _statuses(volume: Volume, members: list[Server]) -> dict[Server, ReplicaStatus]:
    statuses = {
        server: replica
        for server, status in poll_servers(members).items()
        for replica in status.replicas
        if replica.volume == volume.pk and replica.state is ReplicaState.SERVING
    }
    if not statuses:
        raise JobFailure(f"No replica of {volume} answers: bring one back.")
    return statuses


def _lag(status: ReplicaStatus, goal: dict[str, int]) -> int:
    held = dict(status.vector)
    return sum(max(0, count - held.get(origin, 0)) for origin, count in goal.items())


def _have_diverged(statuses: Iterable[ReplicaStatus]) -> bool:
    digests: dict[frozenset[tuple[str, int]], str] = {}
    return any(digests.setdefault(frozenset(s.vector), s.digest) != s.digest for s in statuses)


def _impasse(volume: Volume, behind: list[str]) -> str:
    if behind:
        return (
            f"{volume} is not catching up on {', '.join(behind)}: "
            "check that its servers reach each other, and have room."
        )
    return f"Replicas of {volume} differ, though they hold the same changes: scrub the volume."
