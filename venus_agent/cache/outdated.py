"""Outdated copies of files, kept until their successors have fully arrived.

They are kept by name, because an editor's save gives the name a new file.
"""

from msgspec import msgpack
from msgspec.structs import replace

from cluster.volume import keys
from cluster.volume.objects import Content, Entry, Kind, Object, Place, Value
from venus_agent.cache.contents import Contents
from venus_agent.cache.database import CacheDatabase


class OutdatedCopy(Value, frozen=True):
    place: Place
    entry: Entry
    object: Object
    successor: Content


_decode = msgpack.Decoder(OutdatedCopy).decode


class OutdatedCopies:
    def __init__(self, database: CacheDatabase, volume: int, contents: Contents) -> None:
        self._db = database
        self._volume = volume
        self._contents = contents

    def all(self) -> list[OutdatedCopy]:
        sql = "SELECT body FROM outdated WHERE volume = ?"
        return [_decode(body) for (body,) in self._db.rows(sql, (self._volume,))]

    def of(self, place: Place, successor: Content) -> OutdatedCopy | None:
        sql = "SELECT body FROM outdated WHERE volume = ? AND key = ?"
        body = self._db.value(sql, (self._volume, keys.entry_key(place)))
        return copy if body and (copy := _decode(body)).successor == successor else None

    def supersede(self, place: Place, entry: Entry, old: Object, new: Object) -> None:
        """Call as `new` takes over the name from `old`."""
        if old.kind is not Kind.FILE or new.kind is not Kind.FILE or old.content == new.content:
            return
        if new.content.size and not new.content.root:
            return  # no longer readable, so there is no successor to wait for
        if old.content.size and self._contents.is_complete(old.content):
            copy = OutdatedCopy(place, entry, old, new.content)
        elif earlier := self.of(place, old.content):
            copy = replace(earlier, successor=new.content)
        else:
            return
        row = (self._volume, keys.entry_key(place), msgpack.encode(copy))
        self._db.write("INSERT OR REPLACE INTO outdated VALUES (?, ?, ?)", row)

    def drop(self, place: Place) -> None:
        sql = "DELETE FROM outdated WHERE volume = ? AND key = ?"
        with self._db:
            self._db.write(sql, (self._volume, keys.entry_key(place)))
