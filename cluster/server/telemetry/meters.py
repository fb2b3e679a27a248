"""What a replica counts as it serves. It is kept in memory, and read only when collected."""

from collections.abc import Sequence
from dataclasses import dataclass

from cluster.volume.ids import Fid
from cluster.volume.records import Create, Record, Rename, Store
from cluster.volume.state import State


@dataclass(slots=True)
class Meters:
    """As in `ServerCounts`."""

    operations: int = 0
    breaks: int = 0
    resolutions: int = 0
    rewrites: int = 0
    shared_rewrites: int = 0

    def count_rewrites(self, user: str, last_writers: Sequence[str]) -> None:
        self.rewrites += sum(map(bool, last_writers))
        self.shared_rewrites += sum(writer not in ("", user) for writer in last_writers)


def last_writers(state: State, records: Sequence[Record], user: str) -> list[str]:
    """For each record, who wrote the version that it succeeds. Empty if it succeeds none."""
    writers = []
    rewritten: set[Fid] = set()
    for record in records:
        seen = record.seen if isinstance(record, Store) else None
        if isinstance(record, Create | Rename):
            seen = record.replaces
        if seen is None:
            writers.append("")
        else:
            writers.append(user if seen.fid in rewritten else _writer(state, seen.fid) or user)
            rewritten.add(seen.fid)
    return writers


def _writer(state: State, fid: Fid) -> str:
    obj = state.object(fid)
    if obj is None and (trace := state.trace(fid)):
        obj = trace.remains
    return obj.author.user if obj else ""
