"""Dropping the entries that no replica will ever need, or need to undo."""

from cluster.server.charter import Charter
from cluster.server.replication.replicator import Replicator
from cluster.server.replication.standing import trim_limits
from cluster.server.replication.vectors import holds
from cluster.server.storage.replica import Replica
from cluster.server.tasks import Pace


async def trim(
    charter: Charter, replica: Replica, replicator: Replicator, before_ns: int, pace: Pace
) -> None:
    """Trims what all members have, and was admitted before `before_ns`."""
    while True:
        async with replica.reordering:
            limits = trim_limits(charter, replica.header.vector, replicator.heard())
            if limits is None or not replica.is_whole:
                return
            vectors, horizon = limits
            entries = []
            records = 0
            for logged in replica.log.after(b""):
                entry = logged.entry
                is_settled = entry.time < horizon and all(holds(v, entry) for v in vectors)
                if (
                    not is_settled
                    or entry.origin.admitted_ns > before_ns
                    or records >= pace.slice_steps
                ):
                    break
                entries.append(entry)
                records += len(entry.records)
            if not entries:
                return
            replica.trim(entries)
        await pace.pause()
