"""Finding history, snapshot copies and traces whose time is up."""

from collections.abc import AsyncIterator

from cluster.server.storage.replica import Replica
from cluster.server.tasks import Pace
from cluster.volume import keys
from cluster.volume.limits import MAX_EXPIRED_KEYS
from cluster.volume.replica import is_due


async def due_keys(
    replica: Replica, history_before_ns: int, traces_before_ns: int, pace: Pace
) -> AsyncIterator[tuple[bytes, ...]]:
    """Lots that each fit one `Expire` record."""
    due: list[bytes] = []
    for kind in keys.FROZEN, keys.HISTORY, keys.TRACE:
        for key, _ in replica.rows.scan(kind):
            if is_due(replica.state, key, history_before_ns, traces_before_ns):
                due.append(key)
            if len(due) >= min(pace.slice_steps, MAX_EXPIRED_KEYS):
                yield tuple(due)
                due = []
            await pace.step()
    if due:
        yield tuple(due)
