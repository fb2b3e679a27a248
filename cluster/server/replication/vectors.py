"""Comparing version vectors, and sending only their changes."""

from msgspec.structs import replace

from cluster.protocol.peers import EPOCH_BYTES, LogEntry, Mark, Summary, Vector

_NOTHING = Mark()


def holds(vector: Vector, entry: LogEntry) -> bool:
    return vector.get(entry.source, _NOTHING).count >= entry.number


def covers(vector: Vector, other: Vector) -> bool:
    return all(vector.get(source, _NOTHING).count >= m.count for source, m in other.items())


def are_level(vector: Vector, other: Vector) -> bool:
    return covers(vector, other) and covers(other, vector)


def lacks_trimmed(vector: Vector, other: Vector) -> bool:
    """Whether the other replica has trimmed entries that this one never had."""
    return any(vector.get(source, _NOTHING).count < m.trimmed for source, m in other.items())


def records_beyond(vector: Vector, other: Vector) -> int:
    return sum(max(0, m.records - other.get(s, _NOTHING).records) for s, m in vector.items())


def are_far_apart(vector: Vector, other: Vector, limit_records: int) -> bool:
    """Whether each has entries that the other lacks, and too many for a replay in memory."""
    own, theirs = records_beyond(vector, other), records_beyond(other, vector)
    return min(own, theirs) > 0 and own + theirs > limit_records


def entry_count(vector: Vector) -> int:
    return sum(mark.count for mark in vector.values())


def log_length(vector: Vector) -> int:
    return sum(mark.count - mark.trimmed for mark in vector.values())


def by_server(vector: Vector) -> tuple[tuple[str, int], ...]:
    counts: dict[str, int] = {}
    for source, mark in vector.items():
        server = source[EPOCH_BYTES:].decode(errors="replace")
        counts[server] = counts.get(server, 0) + mark.count
    return tuple(sorted(counts.items()))


class Conversation:
    """One end of a series of pushes. Each vector is written as a change of the one before."""

    def __init__(self) -> None:
        self._sent: Vector = {}
        self._received: Vector = {}

    def shorten(self, summary: Summary) -> Summary:
        last, self._sent = self._sent, summary.vector
        changed = {s: mark for s, mark in summary.vector.items() if last.get(s) != mark}
        dropped = {source: _NOTHING for source in last if source not in summary.vector}
        return replace(summary, vector=changed | dropped)

    def complete(self, summary: Summary) -> Summary:
        merged = self._received | summary.vector
        self._received = {source: mark for source, mark in merged.items() if mark.count}
        return replace(summary, vector=self._received)
