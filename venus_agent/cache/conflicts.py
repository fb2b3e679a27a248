"""The cached list of a volume's conflicts."""

from collections.abc import Callable

from msgspec import msgpack

from cluster.volume import keys
from cluster.volume.objects import Place
from cluster.volume.view import ConflictView
from venus_agent.cache.database import CacheDatabase

_decode = msgpack.Decoder(ConflictView).decode

Listener = Callable[[int, ConflictView | None, ConflictView | None], None]
"""Takes the volume, and a conflict as it was and as it is."""


class Conflicts:
    def __init__(self, database: CacheDatabase, volume: int, listeners: list[Listener]) -> None:
        self.revision = 0
        self._db = database
        self._volume = volume
        self._listeners = listeners

    def __len__(self) -> int:
        sql = "SELECT count(*) FROM conflicts WHERE volume = ?"
        return int(self._db.value(sql, (self._volume,)))

    def all(self) -> list[ConflictView]:
        sql = "SELECT body FROM conflicts WHERE volume = ? ORDER BY key"
        return [_decode(body) for (body,) in self._db.rows(sql, (self._volume,))]

    def at(self, place: Place) -> ConflictView | None:
        sql = "SELECT body FROM conflicts WHERE volume = ? AND key = ?"
        body = self._db.value(sql, (self._volume, keys.entry_key(place)))
        return _decode(body) if body else None

    def put(self, place: Place, conflict: ConflictView | None) -> None:
        old = self.at(place)
        if old == conflict:
            return
        where = (self._volume, keys.entry_key(place))
        if conflict:
            sql = "INSERT OR REPLACE INTO conflicts VALUES (?, ?, ?)"
            self._db.write(sql, (*where, msgpack.encode(conflict)))
        else:
            self._db.write("DELETE FROM conflicts WHERE volume = ? AND key = ?", where)
        self.revision += 1
        for listener in self._listeners:
            listener(self._volume, old, conflict)
