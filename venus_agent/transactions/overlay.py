"""One volume as a transaction sees it: the cache as first accessed, beneath private changes."""

from bisect import bisect_right
from collections.abc import Iterator

from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import Entry, Kind, Object, Place
from cluster.volume.reads import Attribute, Read, ReadAttribute, ReadContent, ReadListing, ReadName
from cluster.volume.view import listing_fingerprint
from venus_agent.cache.database import CacheDatabase
from venus_agent.cache.tree import CachedTree, cookie_of

_Line = tuple[int, bytes, Entry]


class Overlay(CachedTree):
    """It writes nothing to the database, and remembers what was read of the tree beneath."""

    def __init__(self, database: CacheDatabase, base: CachedTree) -> None:
        super().__init__(database, base.volume, base.observer)
        database.on_reset.remove(self.forget)
        self.found: dict[Fid, Object] = {}
        """The objects of the base, as they were at first access."""
        self.looked_up: dict[Place, Fid | None] = {}
        self.listings: dict[Fid, bytes] = {}
        self.opened: set[Fid] = set()
        self.asked_xattrs: set[Fid] = set()
        self._base = base
        self._pinned: dict[Place, Entry | None] = {}
        self._own_objects: dict[Fid, Object | None] = {}
        self._own_names: dict[Place, Entry | None] = {}
        self._own_directories: set[Fid] = set()
        self._names: dict[Fid, set[bytes]] = {}
        self._lines: dict[Fid, list[_Line]] = {}

    def object(self, fid: Fid) -> Object | None:
        if fid in self._own_objects:
            return self._own_objects[fid]
        if fid not in self.found and (obj := self._base.object(fid)):
            self.found[fid] = obj
        return self.found.get(fid)

    def entry(self, place: Place) -> Entry | None:
        if place in self._own_names:
            return self._own_names[place]
        if place not in self.looked_up:
            if place.directory in self._own_directories or not place.name:
                return None
            if not self.listed(place.directory):
                return None  # the rules also ask about a file's names in directories not cached
            entry = self._pin(place)
            self.looked_up[place] = entry.fid if entry else None
        return self._pinned[place]

    def listing(self, directory: Fid, after: int = 0) -> Iterator[_Line]:
        if directory not in self.listings and directory not in self._own_directories:
            names = [name for name, _ in self._base.entries(directory)]
            pinned = ((name, self._pin(Place(directory, name))) for name in sorted(names))
            self.listings[directory] = listing_fingerprint((n, e.fid) for n, e in pinned if e)
            self._names.setdefault(directory, set()).update(names)
        if directory not in self._lines:
            places = (Place(directory, name) for name in self._names.get(directory, ()))
            self._lines[directory] = sorted(
                (cookie_of(place.name), place.name, entry)
                for place in places
                if (entry := self._own_names.get(place, self._pinned.get(place)))
            )
        lines = self._lines[directory]
        return iter(lines[bisect_right(lines, after, key=lambda line: line[0]) :])

    def listed(self, directory: Fid) -> bool | None:
        if directory in self._own_directories or self._base.listed(directory):
            return True
        # One that has been removed since cannot be fetched. Certification will notice.
        is_gone = directory != ROOT and self._base.object(directory) is None
        return True if is_gone and directory in self.found else None

    def put_object(self, obj: Object) -> None:
        self._own_objects[obj.fid] = obj

    def drop_object(self, fid: Fid) -> None:
        self._own_objects[fid] = None

    def put_entry(self, place: Place, entry: Entry | None) -> None:
        self.entry(place)
        self._own_names[place] = entry
        self._names.setdefault(place.directory, set()).add(place.name)
        self._lines.pop(place.directory, None)

    def set_listed(self, directory: Fid, complete: bool) -> None:
        self._own_directories.add(directory)

    def reads(self, shows_owners: bool) -> Iterator[Read]:
        """A lookup hands the kernel a file's attributes, so it counts as reading them."""
        yield from (ReadName(place, fid) for place, fid in self.looked_up.items())
        yield from (ReadListing(fid, listing) for fid, listing in self.listings.items())
        for fid in dict.fromkeys(filter(None, self.looked_up.values())):
            obj = self.found[fid]
            attributes = [Attribute.MODE]
            if shows_owners:
                attributes.append(Attribute.OWNER)
            if fid in self.asked_xattrs:
                attributes.append(Attribute.XATTRS)
            if obj.kind is Kind.FILE:
                attributes += Attribute.SIZE, Attribute.MTIME
                if fid in self.opened or fid in self._own_objects:
                    yield ReadContent(fid, obj.content)
            yield from (ReadAttribute.of(obj, attribute) for attribute in attributes)

    def _pin(self, place: Place) -> Entry | None:
        if place not in self._pinned:
            entry = self._base.entry(place)
            if entry and entry.fid not in self.found:
                self.object(entry.fid)
            self._pinned[place] = entry if entry and entry.fid in self.found else None
        return self._pinned[place]


def holds(read: Read, tree: CachedTree) -> bool:
    """Whether the laptop still has what was read."""
    if isinstance(read, ReadName):
        obj = tree.at(read.place)
        return bool(tree.listed(read.place.directory)) and read.fid == (obj.fid if obj else None)
    if (obj := tree.object(read.fid)) is None:
        return False
    if isinstance(read, ReadListing):
        return read.fingerprint == fingerprint_of(tree, read.fid)
    if isinstance(read, ReadContent):
        return read.content == obj.content
    return read == ReadAttribute.of(obj, read.attribute)


def fingerprint_of(tree: CachedTree, directory: Fid) -> bytes:
    return listing_fingerprint(iter(sorted((n, e.fid) for n, e in tree.entries(directory))))
