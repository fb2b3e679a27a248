"""Cached rows that may differ from the servers' in ways that no change list will tell.

They are served like any others, and inspected as soon as no unsent record holds them.
"""

from cluster.volume import keys
from cluster.volume.ids import Fid
from venus_agent.cache.database import CacheDatabase
from venus_agent.tasks import Signal

LISTING = b"l"
CONFLICTS = b"c"
"""Stands for the volume's whole list of conflicts."""


def listing_key(directory: Fid) -> bytes:
    return LISTING + directory


class Doubts:
    def __init__(self, database: CacheDatabase, volume: int) -> None:
        self.raised = Signal()
        self._db = database
        self._volume = volume
        self._raised_again: set[bytes] = set()

    def __contains__(self, key: bytes) -> bool:
        sql = "SELECT 1 FROM doubts WHERE volume = ? AND key = ?"
        return bool(self._db.value(sql, (self._volume, key)))

    def is_empty(self) -> bool:
        return not self._db.value("SELECT 1 FROM doubts WHERE volume = ?", (self._volume,))

    def add(self, key: bytes, anew: bool = True) -> None:
        """Unless `anew`, the inspection under way may still settle it."""
        self._db.write("INSERT OR IGNORE INTO doubts VALUES (?, ?)", (self._volume, key))
        if anew:
            self._raised_again.add(key)
            self.raised.fire()

    def add_all(self) -> None:
        for prefix, column, table in (
            (keys.OBJECT, "fid", "objects"),
            (LISTING, "directory", "listed"),
        ):
            self._db.write(
                f"INSERT OR IGNORE INTO doubts SELECT volume, CAST(? || {column} AS BLOB)"
                f" FROM {table} WHERE volume = ?",
                (prefix, self._volume),
            )
        self.add(CONFLICTS)

    def page(self, after: bytes, limit: int) -> list[bytes]:
        """Keys to inspect. One that is doubted again before `settle` stays in doubt."""
        self._raised_again.clear()
        sql = "SELECT key FROM doubts WHERE volume = ? AND key > ? ORDER BY key LIMIT ?"
        return [key for (key,) in self._db.rows(sql, (self._volume, after, limit))]

    def settle(self, key: bytes) -> None:
        if key not in self._raised_again:
            self.drop(key)

    def drop(self, key: bytes) -> None:
        self._db.write("DELETE FROM doubts WHERE volume = ? AND key = ?", (self._volume, key))
