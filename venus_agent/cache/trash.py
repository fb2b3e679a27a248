"""What was removed and no history holds yet: unsent content, and what a record cannot describe."""

from typing import NamedTuple

from msgspec import msgpack

from cluster.host import Host
from cluster.volume.objects import Object
from cluster.volume.state import decode_object
from venus_agent.cache.database import CacheDatabase
from venus_agent.settings import Settings

_SHARE_OF_CACHE = 0.1
_TRIM_EVERY = 100


class Discarded(NamedTuple):
    number: int
    volume: int
    path: bytes
    time_ns: int
    object: Object


class Trash:
    """Holds the newest files, up to a number and a tenth of the cache."""

    def __init__(self, database: CacheDatabase, host: Host, settings: Settings) -> None:
        self._db = database
        self._host = host
        self._added = 0
        self._max_files = settings.trash_files
        self._max_bytes = int(settings.cache_bytes * _SHARE_OF_CACHE)

    def can_hold(self, files: int, size_bytes: int) -> bool:
        return files <= self._max_files and size_bytes <= self._max_bytes

    def add(self, volume: int, path: bytes, obj: Object) -> None:
        if obj.content.size <= self._max_bytes:
            self._db.write(
                "INSERT INTO trash (volume, path, size, time_ns, body) VALUES (?, ?, ?, ?, ?)",
                (volume, path, obj.content.size, self._host.now_ns(), msgpack.encode(obj)),
            )
            # Empty things fill no cache, so no collection would come to trim them.
            self._added += 1
            if self._added % _TRIM_EVERY == 0:
                sql = "DELETE FROM trash WHERE number <= (SELECT max(number) FROM trash) - ?"
                self._db.write(sql, (self._max_files,))

    def all(self) -> list[Discarded]:
        """Oldest first."""
        rows = self._db.rows("SELECT number, volume, path, time_ns, body FROM trash ORDER BY 1")
        return [Discarded(n, v, path, t, decode_object(body)) for n, v, path, t, body in rows]

    def trim(self, max_bytes: int | None = None) -> None:
        newest_excess = self._db.value(
            "SELECT number FROM (SELECT number, count(*) OVER newer AS files,"
            " sum(size) OVER newer AS bytes FROM trash WINDOW newer AS (ORDER BY number DESC))"
            " WHERE files > ? OR bytes > ? LIMIT 1",
            (self._max_files, self._max_bytes if max_bytes is None else max_bytes),
        )
        if newest_excess is not None:
            with self._db:
                self._db.write("DELETE FROM trash WHERE number <= ?", (newest_excess,))
