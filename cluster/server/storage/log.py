"""The entries that a replica can still undo, by log time."""

from collections.abc import Iterator
from dataclasses import dataclass

from msgspec import Raw, msgpack

from cluster.host.database import Database
from cluster.protocol.peers import CLOCK_BYTES, LogEntry, Mark, Source, Vector
from cluster.server.storage.overlay import Images, Overlay
from cluster.server.storage.tables import Table
from cluster.volume.objects import Content, Value
from cluster.volume.records import carried_content
from cluster.volume.replica import apply_once
from cluster.volume.state import State, content_held

LOG_SCHEMA = f"""
CREATE TABLE log (key BLOB NOT NULL UNIQUE, value BLOB NOT NULL);
CREATE INDEX log_by_source ON log (substr(key, {CLOCK_BYTES + 1}), key);
"""
_FETCH_ENTRIES = 32


class Logged(Value, frozen=True):
    entry: LogEntry
    digest_before: bytes
    before: Images


class _Encoded(Value, frozen=True):
    entry: Raw


decode_logged = msgpack.Decoder(Logged).decode
_decode_encoded = msgpack.Decoder(_Encoded).decode


@dataclass(slots=True)
class Step:
    """An entry as it was applied to an overlay."""

    logged: Logged
    after: Images
    digest_after: bytes

    @staticmethod
    def of(entry: LogEntry, digest_before: bytes, before: Images, overlay: Overlay) -> "Step":
        after = {key: overlay.written[key] for key in before}
        return Step(Logged(entry, digest_before, before), after, overlay.digest())


def apply_entry(overlay: Overlay, entry: LogEntry) -> Step:
    state = State(overlay)
    digest_before = overlay.digest()
    for record in entry.records:
        apply_once(state, record, entry.origin)
    return Step.of(entry, digest_before, overlay.take_before_images(), overlay)


def contents_of(logged: Logged) -> Iterator[tuple[Content, bool]]:
    """What a replay could need, as `content_held` gives it."""
    for record in logged.entry.records:
        yield from ((content, True) for content in carried_content(record))
    for key, value in logged.before.items():
        yield content_held(key, value)


class Log:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.table = Table(db, "log", _FETCH_ENTRIES)

    def after(self, time: bytes) -> Iterator[Logged]:
        return (decode_logged(value) for _, value in self.table.scan(after=time))

    def first_lacked(self, own: Vector, other: Vector) -> bytes | None:
        """The log time of the first entry here that is beyond the `other` vector."""
        sql = f"SELECT min(key) FROM log WHERE substr(key, {CLOCK_BYTES + 1}) = ? AND key > ?"
        times = (
            self._db.value(sql, (source, _time_of(theirs, source)))
            for source, mark in own.items()
            if mark.count > (theirs := other.get(source, Mark())).count
        )
        return min(filter(None, times), default=None)

    def lacked(self, own: Vector, other: Vector) -> Iterator[Raw]:
        """The encoded entries that are within the `own` vector and beyond the `other`."""
        first = self.first_lacked(own, other)
        if first is None:
            return
        last = max(_time_of(mark, source) for source, mark in own.items())
        # Its own start sorts just before a key.
        for time, value in self.table.scan(after=first[:CLOCK_BYTES]):
            if time > last:
                return
            clock, source = int.from_bytes(time[:CLOCK_BYTES]), time[CLOCK_BYTES:]
            if other.get(source, Mark()).clock < clock <= own.get(source, Mark()).clock:
                yield _decode_encoded(value).entry


def _time_of(mark: Mark, source: Source) -> bytes:
    return mark.clock.to_bytes(CLOCK_BYTES) + source
