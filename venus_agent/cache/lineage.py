"""Which versions this laptop has seen give way to others, so that it never goes back to them."""

from collections.abc import Iterator
from contextlib import contextmanager

from cluster.volume.ids import NO_VERSION, StoreId
from venus_agent.cache.database import CacheDatabase

_KEPT_ROWS = 100_000


class Lineage:
    """Forgetting is safe: at worst a removed name shows again, or an offer becomes a conflict."""

    def __init__(self, database: CacheDatabase, volume: int) -> None:
        self._db = database
        self._volume = volume
        self._is_suspended = False
        self.cause = NO_VERSION
        """The version to blame for the removals now being made."""

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """For changes to the cache that are no step forward in the volume's history."""
        self._is_suspended = True
        try:
            yield
        finally:
            self._is_suspended = False

    def add(self, key: bytes, version: StoreId, by: StoreId | None) -> None:
        if self._is_suspended:
            return
        row = (self._volume, key, version, self.cause if by is None else by)
        self._db.write("INSERT INTO superseded VALUES (?, ?, ?, ?)", row)

    def was_superseded(self, key: bytes, version: StoreId) -> bool:
        sql = "SELECT 1 FROM superseded WHERE volume = ? AND key = ? AND version = ?"
        return bool(self._db.value(sql, (self._volume, key, version)))

    def last_superseder(self, key: bytes) -> StoreId | None:
        sql = "SELECT by FROM superseded WHERE volume = ? AND key = ? ORDER BY rowid DESC LIMIT 1"
        by: StoreId | None = self._db.value(sql, (self._volume, key))
        return by

    def void(self, version: StoreId) -> None:
        """Notes that no server will ever apply this version, so that none is thought behind."""
        self._db.write("INSERT OR IGNORE INTO void VALUES (?)", (version,))

    def unless_void(self, version: StoreId) -> StoreId:
        is_void = version and self._db.value("SELECT 1 FROM void WHERE id = ?", (version,))
        return NO_VERSION if is_void else version


def trim_lineage(database: CacheDatabase) -> None:
    with database:
        for table in ("superseded", "void"):
            last = database.value(f"SELECT max(rowid) FROM {table}") or 0
            if last - (database.value(f"SELECT min(rowid) FROM {table}") or 0) > _KEPT_ROWS:
                database.write(f"DELETE FROM {table} WHERE rowid < ?", (last - _KEPT_ROWS,))
