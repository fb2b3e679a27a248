"""What changed since a stamp.

Each changed key and each state takes the next tick, so no two share one, and a tick serves as the
cursor of a change list. A key keeps only its latest tick.
"""

from collections.abc import Iterable

from cluster.host.database import Database
from cluster.protocol.caching import STAMP_BYTES
from cluster.volume import keys, view

JOURNAL_SCHEMA = """
CREATE TABLE changes (tick INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE);
CREATE TABLE stamps (tick INTEGER PRIMARY KEY, stamp BLOB NOT NULL UNIQUE);
"""
_FORGETTING_STEP_TICKS = 1024


def ripples(key: bytes, before: bytes | None, after: bytes | None) -> list[bytes]:
    """The keys to journal for a row. A conflict's own key reaches clients that watch elsewhere."""
    if key[:1] == keys.CONFLICT:
        return [key]
    return view.ripples(key, before, after)


class Journal:
    def __init__(self, db: Database, remembered_ticks: int) -> None:
        self._db = db
        self._remembered_ticks = remembered_ticks

    def record(self, tick: int, states: Iterable[tuple[Iterable[bytes], bytes | None]]) -> int:
        """Notes changed keys, each lot with the digest that it led to. Returns the last tick."""
        first = tick
        changes: dict[bytes, int] = {}
        stamps = []
        for changed, digest in states:
            for key in changed:
                changes[key] = tick = tick + 1
            if digest is not None:
                tick += 1
                stamps.append((digest[:STAMP_BYTES], tick))
        self._db.executemany("REPLACE INTO changes (key, tick) VALUES (?, ?)", changes.items())
        self._db.executemany("REPLACE INTO stamps (stamp, tick) VALUES (?, ?)", stamps)
        step = min(_FORGETTING_STEP_TICKS, self._remembered_ticks)
        if first // step != tick // step:
            self._db.execute(
                "DELETE FROM stamps WHERE tick < :horizon; "
                "DELETE FROM changes WHERE tick <= :horizon",
                {"horizon": tick - self._remembered_ticks},
            )
        return tick

    def tick_of(self, stamp: bytes) -> int | None:
        tick: int | None = self._db.value("SELECT tick FROM stamps WHERE stamp = ?", (stamp,))
        return tick

    def since(self, tick: int, limit: int) -> list[tuple[int, bytes]]:
        sql = "SELECT tick, key FROM changes WHERE tick > ? ORDER BY tick LIMIT ?"
        return list(self._db.execute(sql, (tick, limit)))

    def count_since(self, tick: int, limit: int) -> int:
        sql = "SELECT count(*) FROM (SELECT 1 FROM changes WHERE tick > ? LIMIT ?)"
        return int(self._db.value(sql, (tick, limit)))
