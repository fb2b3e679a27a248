"""Reports that no server has yet, and the timeline on which they were made.

The timeline follows a clock that is never set. Only the gap between two runs of Venus is taken
from the wall clock, so a clock that is wrong, or is put right, moves no report.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from msgspec import Struct, msgpack

from cluster.host import Host
from cluster.host.disposable import Disposable
from cluster.protocol.reports import MAX_AGE_S, MAX_REPORTS, ConflictReport

MAX_BYTES = 2 * 1024 * 1024
"""About six weeks offline. Beyond it, the oldest reports go."""
_FORMAT_VERSION = 1
_SCHEMA = """
CREATE TABLE reports (position INTEGER PRIMARY KEY, made_s REAL NOT NULL, body BLOB NOT NULL);
CREATE TABLE memory (size_bytes INTEGER NOT NULL, body BLOB NOT NULL);
INSERT INTO memory VALUES (0, x'80');
"""


class Memory(Struct):
    """What must outlive a run. It is saved with each report."""

    timeline_s: float = 0
    wall_s: float | None = None
    conflicts: dict[str, ConflictReport] = {}
    """Those that were reported as open."""


class Waiting(NamedTuple):
    position: int
    age_s: int
    body: bytes


class Spool:
    def __init__(self, host: Host, uptime_s: Callable[[], float]) -> None:
        self.memory = Memory()
        self._host = host
        self._uptime_s = uptime_s
        self._file = Disposable(host.disk, "reports.db", "report spool", _FORMAT_VERSION, _SCHEMA)
        with suppress(OSError):  # the first report meets the same fault, and tells of it
            if self._file.exists:
                with self._file.transaction() as db:
                    self.memory = msgpack.decode(db.value("SELECT body FROM memory"), type=Memory)
        gap_s = 0 if self.memory.wall_s is None else host.now_ns() / 1e9 - self.memory.wall_s
        self._offset_s = self.memory.timeline_s + max(gap_s, 0) - uptime_s()

    def now_s(self) -> float:
        return self._uptime_s() + self._offset_s

    def age_s(self, moment_s: float) -> int:
        return min(max(round(self.now_s() - moment_s), 0), MAX_AGE_S)

    def add(self, body: bytes) -> None:
        self.memory.timeline_s, self.memory.wall_s = self.now_s(), self._host.now_ns() / 1e9
        with self._file.transaction() as db:
            db.execute("INSERT INTO reports VALUES (NULL, ?, ?)", (self.memory.timeline_s, body))
            size_bytes = db.value("SELECT size_bytes FROM memory") + len(body)
            while size_bytes > MAX_BYTES:
                size_bytes -= db.value(
                    "DELETE FROM reports WHERE position = (SELECT min(position) FROM reports)"
                    " RETURNING length(body)"
                )
            sql = "UPDATE memory SET size_bytes = ?, body = ?"
            db.execute(sql, (size_bytes, msgpack.encode(self.memory)))

    def newest(self, room_bytes: int) -> list[Waiting]:
        """At least one, if there is any. The present matters more than the past, so it leads."""
        if not self._file.exists:
            return []
        with self._file.transaction() as db:
            rows = db.rows("SELECT * FROM reports ORDER BY position DESC LIMIT ?", (MAX_REPORTS,))
        chosen: list[Waiting] = []
        for position, made_s, body in rows:
            room_bytes -= len(body)
            if chosen and room_bytes < 0:
                break
            chosen.append(Waiting(position, self.age_s(made_s), body))
        return chosen

    def forget(self, reports: Iterable[Waiting]) -> None:
        sql = "DELETE FROM reports WHERE position = ? AND body = ? RETURNING length(body)"
        with self._file.transaction() as db:
            freed = sum(db.value(sql, (each.position, each.body)) or 0 for each in reports)
            db.execute("UPDATE memory SET size_bytes = size_bytes - ?", (freed,))

    def close(self) -> None:
        self._file.close()
