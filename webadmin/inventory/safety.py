"""Whether a server may stop, or a replica go, judged by what the servers last said."""

from collections.abc import Collection, Iterable

from cluster.protocol.control import ReplicaStatus
from webadmin.inventory.models import Server
from webadmin.inventory.state import LiveReplica, LiveVolume, Standing


def covers(replica: LiveReplica, other: ReplicaStatus | None) -> bool:
    """Whether the replica is in service, and has every entry that the other had."""
    if replica.status is None or replica.standing not in (Standing.IN_STEP, Standing.CATCHING_UP):
        return False
    held = dict(replica.status.vector)
    return all(held.get(origin, 0) >= count for origin, count in (other.vector if other else ()))


def objections_to_stopping(
    server: Server, volumes: Iterable[LiveVolume], *, can_wait: bool = False
) -> list[str]:
    """None if every volume would still be served, with all of its changes.

    With `can_wait`, changes that are on their way to another replica are no objection.
    """
    objections = []
    for live in volumes:
        own = next((r for r in live.replicas if r.server == server), None)
        if own is None or own.standing in (Standing.UNREACHABLE, Standing.MISSING):
            continue
        others = [replica for replica in live.replicas if replica is not own]
        if not others:
            objections.append(f"It has the only replica of {live.volume}.")
        elif not any(covers(replica, None) for replica in others):
            objections.append(f"No other replica of {live.volume} is known to be in service.")
        elif not (can_wait or any(covers(replica, own.status) for replica in others)):
            objections.append(f"It has changes to {live.volume} that no other replica has yet.")
    return objections


def objection_to_keeping(
    live: LiveVolume, kept: Collection[Server], *, accepts_loss: bool = False
) -> str:
    """Why the volume cannot be left to these servers, even once they have been filled.

    A replica in reach hands its changes over first. One out of reach cannot.
    """
    sources = [replica for replica in live.replicas if replica.is_serving]
    if not sources:
        return f"No replica of {live.volume} is in service: bring one back, or restore a backup."
    for replica in live.replicas:
        if replica.is_serving or replica.server in kept or accepts_loss:
            continue
        if not any(covers(source, replica.status) for source in sources):
            return (
                f"{replica.server} has the last up-to-date copy of {live.volume}: bring it back "
                "first, or accept the loss of the changes that only it has."
            )
    return ""
