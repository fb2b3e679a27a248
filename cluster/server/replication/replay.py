"""Putting peers' entries in their place in the log.

Entries that belong before some that are already applied make the replica undo those and replay
them. That happens in slices on an overlay, while the old state goes on serving reads and admitting
records. What it admits meanwhile is undone and replayed at the end, like the rest.
"""

from collections import deque
from heapq import merge

from cluster.protocol.peers import LogEntry, Mark
from cluster.server.storage.log import Step, apply_entry
from cluster.server.storage.overlay import Overlay
from cluster.server.storage.replica import Replica
from cluster.server.tasks import Pace


async def integrate(replica: Replica, entries: list[LogEntry], pace: Pace) -> bool:
    """Applies entries, given in order of log time, whose content is here and flushed.

    Returns False, having changed nothing, if they do not continue this replica's log.
    """
    async with replica.reordering:
        new = _continuation(replica, entries)
        if new:
            replica.clock = max(replica.clock, new[-1].clock)
            await _Replay(replica, new, pace).run()
        return new is not None


def _continuation(replica: Replica, entries: list[LogEntry]) -> list[LogEntry] | None:
    """Those that the replica lacks."""
    if not replica.is_whole:
        return None
    counts: dict[bytes, int] = {}
    time = replica.header.floor
    new = []
    for entry in entries:
        count = counts.get(entry.source) or replica.header.vector.get(entry.source, Mark()).count
        if entry.number > count:
            if entry.number > count + 1 or entry.time <= time:
                return None
            counts[entry.source], time = entry.number, entry.time
            new.append(entry)
    return new


class _Replay:
    def __init__(self, replica: Replica, new: list[LogEntry], pace: Pace) -> None:
        self._replica = replica
        self._new = new
        self._pace = pace
        self._undone_until = new[0].time
        first = next(replica.log.after(self._undone_until), None)
        digest = first.digest_before if first else replica.header.digest
        self._overlay = Overlay(replica.state.rows, digest)

    async def run(self) -> None:
        undone = []
        last_clock = self._replica.clock
        while more := self._undo(self._pace.slice_steps):
            undone += more
            if more[-1].clock >= last_clock:
                break
            await self._pace.pause()
        waiting = deque(merge(self._new, undone, key=lambda entry: entry.time))
        steps: list[Step] = []
        while True:
            records = 0
            # A slice gains on the admissions before it, so that the replay ends under any load.
            admitted = self._undo(None)
            waiting += admitted
            budget = self._pace.slice_steps + sum(len(entry.records) for entry in admitted)
            while waiting and records < budget:
                entry = waiting.popleft()
                steps.append(apply_entry(self._overlay, entry))
                records += len(entry.records) or 1
            if not waiting:
                break
            await self._pace.pause()
        if len(steps) == len(self._new):
            self._replica.append(steps)
        else:
            self._replica.switch(self._overlay, steps)
            self._replica.meters.resolutions += 1

    def _undo(self, limit_records: int | None) -> list[LogEntry]:
        entries = []
        records = 0
        for logged in self._replica.log.after(self._undone_until):
            self._overlay.hide(logged.before)
            self._undone_until = logged.entry.time
            entries.append(logged.entry)
            records += len(logged.entry.records)
            if limit_records and records >= limit_records:
                break
        return entries
