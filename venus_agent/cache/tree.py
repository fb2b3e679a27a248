"""The part of one volume that is cached, as this laptop sees it, unsent changes included."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from hashlib import blake2b
from typing import Protocol

from msgspec import msgpack
from msgspec.structs import replace

from cluster.volume import keys
from cluster.volume.ids import NO_VERSION, ROOT, Fid, StoreId
from cluster.volume.objects import Entry, Kind, Object, Past, Place, Trace
from cluster.volume.state import decode_object
from venus_agent.cache.database import CacheDatabase
from venus_agent.cache.lineage import Lineage

FIRST_COOKIE = 3
"""Lower ones are for the start of a listing, `.` and `..`."""

_REMEMBERED_ROWS = 20_000
_PAGE_ROWS = 128
_encode = msgpack.Encoder().encode


class Observer(Protocol):
    """Hears of changes that programs on the mount did not make themselves."""

    def object_changed(self, volume: int, old: Object, new: Object | None) -> None: ...
    def object_merged(self, volume: int, fid: Fid, into: Fid) -> None: ...
    def name_changed(self, volume: int, place: Place) -> None: ...


class CachedTree:
    """Implements `Tree`. Tombstones and history are the servers' business, so it keeps none."""

    def __init__(self, database: CacheDatabase, volume: int, observer: Observer) -> None:
        self.volume = volume
        self.observer = observer
        self.lineage = Lineage(database, volume)
        self.watchers: list[Callable[[Place], None]] = []
        """Each hears of every name whose object or content changed, whoever changed it."""
        self.on_exposed: Callable[[Fid], None] = lambda fid: None
        """Hears of each directory that is listed, and each object whose name a server takes."""
        self._db = database
        self._objects: dict[Fid, Object | None] = {}
        self._entries: dict[Place, Entry | None] = {}
        self._listed: dict[Fid, bool | None] = {}
        self._announcing = False
        database.on_reset.append(self.forget)

    def forget(self) -> None:
        """Drops what is held in memory."""
        self._objects.clear()
        self._entries.clear()
        self._listed.clear()

    @contextmanager
    def announcing(self) -> Iterator[None]:
        """One atomic change, of which the observer hears."""
        before, self._announcing = self._announcing, True
        try:
            with self._db:
                yield
        finally:
            self._announcing = before

    def object(self, fid: Fid) -> Object | None:
        try:
            return self._objects[fid]
        except KeyError:
            sql = "SELECT body FROM objects WHERE volume = ? AND fid = ?"
            body = self._db.value(sql, (self.volume, fid))
            self._make_room()
            obj = self._objects[fid] = decode_object(body) if body else None
            return obj

    def entry(self, place: Place) -> Entry | None:
        try:
            return self._entries[place]
        except KeyError:
            row = self._db.row(
                "SELECT fid, version FROM entries"
                " WHERE volume = ? AND directory = ? AND cookie = ? AND name = ?",
                (self.volume, place.directory, cookie_of(place.name), place.name),
            )
            self._make_room()
            entry = self._entries[place] = Entry(*row) if row else None
            return entry

    def at(self, place: Place) -> Object | None:
        entry = self.entry(place)
        return self.object(entry.fid) if entry else None

    def entries(self, directory: Fid) -> Iterator[tuple[bytes, Entry]]:
        return ((name, entry) for _, name, entry in self.listing(directory))

    def listing(self, directory: Fid, after: int = 0) -> Iterator[tuple[int, bytes, Entry]]:
        """In order of cookie. The tree may change while this is read."""
        while True:
            page = self._db.rows(
                "SELECT cookie, name, fid, version FROM entries"
                " WHERE volume = ? AND directory = ? AND cookie > ? ORDER BY cookie LIMIT ?",
                (self.volume, directory, after, _PAGE_ROWS),
            )
            for after, name, fid, version in page:
                yield after, name, Entry(fid, version)
            if len(page) < _PAGE_ROWS:
                return

    def listed(self, directory: Fid) -> bool | None:
        """True if all its entries are cached, False while they arrive, None if none are."""
        try:
            return self._listed[directory]
        except KeyError:
            sql = "SELECT complete FROM listed WHERE volume = ? AND directory = ?"
            complete = self._db.value(sql, (self.volume, directory))
            self._make_room()
            listed = self._listed[directory] = None if complete is None else bool(complete)
            return listed

    def count(self) -> int:
        return int(self._db.value("SELECT count(*) FROM objects WHERE volume = ?", (self.volume,)))

    def listed_directories(self) -> list[Fid]:
        sql = "SELECT directory FROM listed WHERE volume = ?"
        return [fid for (fid,) in self._db.rows(sql, (self.volume,))]

    def nameless(self) -> list[Fid]:
        """The objects to which no cached name leads."""
        sql = (
            "SELECT fid FROM objects WHERE volume = ?1"
            " EXCEPT SELECT fid FROM entries WHERE volume = ?1"
        )
        return [fid for (fid,) in self._db.rows(sql, (self.volume,))]

    def names_of(self, fid: Fid) -> list[Place]:
        """The cached names that lead to an object, whatever its links say. This reads them all."""
        sql = "SELECT directory, name FROM entries WHERE volume = ? AND fid = ?"
        return [Place(*row) for row in self._db.rows(sql, (self.volume, fid))]

    def place_of(self, obj: Object, hint: Place | None = None) -> Place:
        """A name of the object. Its links may lag behind while it has unsent changes."""
        for place in (hint, *obj.links):
            if place and (entry := self.entry(place)) and entry.fid == obj.fid:
                return place
        return next((place for place in obj.links if place.name), obj.links[0])

    def ancestors(self, directory: Fid) -> Iterator[Object]:
        """The directory and those above it, as far as they are cached, without the root."""
        passed = {ROOT}
        while directory not in passed and (obj := self.object(directory)) and obj.links:
            passed.add(directory)
            yield obj
            directory = obj.links[0].directory

    def path(self, place: Place) -> bytes:
        """From the top of the volume, with no leading slash."""
        names = [obj.links[0].name for obj in self.ancestors(place.directory)]
        return b"/".join([*reversed(names), place.name])

    def put_object(self, obj: Object) -> None:
        old = self.object(obj.fid)
        if obj == old:
            return
        self._db.write(
            "INSERT INTO objects (volume, fid, body) VALUES (?, ?, ?)"
            " ON CONFLICT DO UPDATE SET body = excluded.body",
            (self.volume, obj.fid, _encode(obj)),
        )
        self._objects[obj.fid] = obj
        if old is None or old.content != obj.content:
            for watcher in self.watchers:
                for place in obj.links:
                    watcher(place)
        if old and old.content_version != obj.content_version:
            self.lineage.add(keys.object_key(obj.fid), old.content_version, obj.content_version)
        if old and self._announcing:
            self.observer.object_changed(self.volume, old, obj)
        elif old is None and obj.fid == ROOT:
            self.observer.object_changed(self.volume, obj, obj)  # a placeholder was shown for it

    def drop_object(self, fid: Fid) -> None:
        old = self.object(fid)
        if old is None:
            return
        self._db.write("DELETE FROM objects WHERE volume = ? AND fid = ?", (self.volume, fid))
        self._objects[fid] = None
        if old.kind is Kind.DIRECTORY:
            self.unlist(fid)
        elif old.content_version:
            self.lineage.add(keys.object_key(fid), old.content_version, None)
        if self._announcing:
            self.observer.object_changed(self.volume, old, None)

    def put_entry(self, place: Place, entry: Entry | None) -> None:
        old = self.entry(place)
        if entry == old:
            return
        where = (self.volume, place.directory, cookie_of(place.name), place.name)
        if entry:
            entry = replace(entry, conflict=None)
            sql = "INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?)"
            self._db.write(sql, (*where, entry.fid, entry.version))
        else:
            self._db.write(
                "DELETE FROM entries"
                " WHERE volume = ? AND directory = ? AND cookie = ? AND name = ?",
                where,
            )
        self._entries[place] = entry
        if old and entry and old.fid == entry.fid:
            return
        for watcher in self.watchers:
            watcher(place)
        if old:
            self.lineage.add(keys.entry_key(place), old.version, entry.version if entry else None)
        if self._announcing:
            self.observer.name_changed(self.volume, place)
            if old:
                self.on_exposed(old.fid)

    def inherit_rank(self, old: Fid, new: Fid) -> None:
        """A file saved in another's stead is as recently used, and as much hoarded."""
        sql = "SELECT used, priority FROM objects WHERE volume = ? AND fid = ?"
        if any(rank := self._db.row(sql, (self.volume, old)) or ()):
            sql = "UPDATE objects SET used = ?, priority = ? WHERE volume = ? AND fid = ?"
            self._db.write(sql, (*rank, self.volume, new))

    def set_listed(self, directory: Fid, complete: bool) -> None:
        sql = "INSERT OR REPLACE INTO listed VALUES (?, ?, ?)"
        self._db.write(sql, (self.volume, directory, int(complete)))
        self._listed[directory] = complete
        self.on_exposed(directory)

    def unlist(self, directory: Fid) -> None:
        where = (self.volume, directory)
        for name, _ in self.entries(directory):
            self._entries.pop(Place(directory, name), None)
            if self._announcing:
                self.observer.name_changed(self.volume, Place(directory, name))
        self._db.write("DELETE FROM entries WHERE volume = ? AND directory = ?", where)
        self._db.write("DELETE FROM listed WHERE volume = ? AND directory = ?", where)
        self._listed[directory] = None

    def removal_version(self, place: Place) -> StoreId:
        """A version that a server must have applied before it is believed about an absent name."""
        return self.lineage.last_superseder(keys.entry_key(place)) or NO_VERSION

    def trace(self, fid: Fid) -> Trace | None:
        return None

    def history(self, place: Place) -> Iterator[Past]:
        return iter(())

    def put_trace(self, fid: Fid, trace: Trace | None) -> None:
        pass

    def remember(self, past: Past, by: StoreId) -> None:
        pass

    def _make_room(self) -> None:
        if len(self._objects) + len(self._entries) + len(self._listed) > 2 * _REMEMBERED_ROWS:
            self.forget()


def cookie_of(name: bytes) -> int:
    return (int.from_bytes(blake2b(name, digest_size=8).digest()) >> 2) + FIRST_COOKIE
