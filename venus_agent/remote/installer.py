"""Putting what a server says into the cache, around the rows that unsent work holds.

A held row keeps its local value and is put in doubt, to be inspected once its records have gone.
"""

from collections.abc import Iterable
from functools import cached_property

from msgspec.structs import replace

from cluster.protocol.caching import Listing, NameNews, ObjectNews
from cluster.volume import keys
from cluster.volume.ids import NO_VERSION, Fid
from cluster.volume.objects import Entry, Kind, Object, Place
from cluster.volume.records import Repair
from cluster.volume.view import Binding
from venus_agent.cache.doubts import listing_key
from venus_agent.local import LocalVolume


class Installer:
    """For one reply. `inspected` are the doubted rows about which the server was asked."""

    def __init__(self, local: LocalVolume, inspected: frozenset[bytes] = frozenset()) -> None:
        self._local = local
        self._tree = local.tree
        self._doubts = local.doubts
        self._inspected = inspected
        self._alive: dict[Fid, Object] = {}

    def news(self, objects: Iterable[ObjectNews], names: Iterable[NameNews]) -> None:
        self._alive = {each.fid: each.object for each in objects if each.object}
        self._alive.update((n.binding.object.fid, n.binding.object) for n in names if n.binding)
        with self._tree.announcing():
            # Names first: while the old object is there, it can be kept as an outdated copy.
            for name in names:
                self._name(name)
            for each in objects:
                self._object(each)

    def listing(self, listing: Listing, is_late: bool) -> None:
        """`is_late` says that changes newer than the listing have already passed by."""
        directory = listing.directory.fid
        with self._local.cache.database:
            self._add(listing.directory, is_late)
            for name, binding in bindings_in(listing):
                place = Place(directory, name)
                if self._tree.entry(place) is None and not self._local.is_held(
                    keys.entry_key(place)
                ):
                    self._add(binding.object, is_late)
                    self._tree.put_entry(place, Entry(binding.object.fid, binding.version))
            if is_late:
                self._doubts.add(listing_key(directory))
            self._tree.set_listed(directory, complete=not listing.more)
            self._local.stamps.glimpsed(listing.position)

    @cached_property
    def _directories_with_work(self) -> set[Fid]:
        return self._local.directories_with_work()

    def _add(self, obj: Object, is_late: bool) -> None:
        if self._tree.object(obj.fid) is None:
            self._tree.put_object(obj)
            if is_late or self._local.is_held(keys.object_key(obj.fid)):
                self._doubts.add(keys.object_key(obj.fid))

    def _may_change(self, key: bytes) -> bool:
        if self._local.is_held(key):
            self._doubts.add(key)
            return False
        # This server may be behind a doubted row. Only an inspection can tell.
        return key in self._inspected or key not in self._doubts

    def _name(self, news: NameNews) -> None:
        place, binding = news.place, news.binding
        key = keys.entry_key(place)
        if all(pending.kind is not Repair for pending in self._local.log.on_row(key)):
            self._local.conflicts.put(place, news.conflict)
        if self._tree.listed(place.directory) is None or not self._may_change(key):
            return
        entry, old = self._tree.entry(place), self._tree.at(place)
        new = binding.object if binding else None
        if (old and old.fid != (new and new.fid) and self._shelters_work(old)) or (
            new and new.fid != (old and old.fid) and self._is_moved_here(new.fid)
        ):
            self._doubts.add(key)
            return
        if binding is None:
            # The directory's new version is one that a server has only after the removal.
            directory = self._alive.get(place.directory) or self._tree.object(place.directory)
            self._tree.lineage.cause = directory.version if directory else NO_VERSION
            self._tree.put_entry(place, None)
            return
        if self._tree.object(binding.object.fid):
            self._object(ObjectNews(binding.object.fid, binding.object))
            self._note_link(binding.object, place)
        else:
            self._tree.put_object(binding.object)
        if entry and old and old.fid != binding.object.fid:
            self._local.outdated.supersede(place, entry, old, binding.object)
            self._tree.inherit_rank(old.fid, binding.object.fid)
        self._tree.put_entry(place, Entry(binding.object.fid, binding.version))

    def _object(self, news: ObjectNews) -> None:
        key = keys.object_key(news.fid)
        old, new = self._tree.object(news.fid), news.object
        if old is None or (old == new and not self._local.log.changes_entries_of(key)):
            return
        if not self._may_change(key):
            if new and self._local.is_held(key):
                self._follow_links(old, new)
            return
        if new is None:
            self._drop(old, news.alias)
            return
        if self._local.log.changes_entries_of(key):
            new = replace(new, mtime_ns=old.mtime_ns, subdirectories=old.subdirectories)
            self._doubts.add(key)
        if old.content != new.content:
            place = self._tree.place_of(old)
            if entry := self._tree.entry(place):
                self._local.outdated.supersede(place, entry, old, new)
            self._local.cache.room.freed(old.content.size)
        self._tree.put_object(new)
        if old.acl != new.acl:
            self._doubt_contents_of(new.fid)

    def _follow_links(self, held: Object, new: Object) -> None:
        """Or removing one name would seem to end the object, and cancel its unsent changes."""
        if held.kind is not Kind.DIRECTORY and not self._is_moved_here(held.fid):
            self._tree.put_object(replace(held, links=new.links))

    def _note_link(self, news: Object, place: Place) -> None:
        """A row in doubt takes no news, but it must know of each cached name that leads to it."""
        cached = self._tree.object(news.fid)
        if cached and place not in cached.links and cached.kind is not Kind.DIRECTORY:
            self._tree.put_object(replace(cached, links=news.links))

    def _drop(self, old: Object, alias: Fid | None) -> None:
        if old.kind is Kind.DIRECTORY and old.fid in self._directories_with_work:
            self._doubts.add(keys.object_key(old.fid))
            return
        if alias:
            self._merge(old, alias)
        self._tree.drop_object(old.fid)
        self._local.cache.room.freed(old.content.size)

    def _merge(self, old: Object, alias: Fid) -> None:
        """Programs that have the object open, or stand in it, carry on in the one it became."""
        if self._tree.object(alias) is None:
            self._tree.put_object(replace(old, fid=alias))
            self._doubts.add(keys.object_key(alias))
        self._tree.observer.object_merged(self._local.id, old.fid, alias)
        if old.kind is not Kind.DIRECTORY or not self._tree.listed(old.fid):
            return
        if self._tree.listed(alias):
            for name, _ in self._tree.entries(alias):
                self._tree.observer.name_changed(self._local.id, Place(alias, name))
        else:
            for name, entry in self._tree.entries(old.fid):
                self._tree.put_entry(Place(alias, name), entry)
            self._tree.set_listed(alias, complete=True)
            self._doubts.add(listing_key(alias))
        for name, _ in self._tree.entries(old.fid):
            self._tree.observer.name_changed(self._local.id, Place(alias, name))

    def _shelters_work(self, obj: Object) -> bool:
        """Unsent work stays in sight when another laptop removes the directory around it."""
        if obj.fid in self._alive:
            return False
        if obj.kind is Kind.DIRECTORY and obj.fid in self._directories_with_work:
            return True
        return self._local.is_held(keys.object_key(obj.fid))

    def _is_moved_here(self, fid: Fid) -> bool:
        """Whether an unsent record gives the object another name, or none."""
        return any(pending.directories for pending in self._local.log.on_row(keys.object_key(fid)))

    def _doubt_contents_of(self, directory: Fid) -> None:
        """Its ACL decides what the server shows of them."""
        if self._tree.listed(directory) is not None:
            self._doubts.add(listing_key(directory))
            for _, entry in self._tree.entries(directory):
                self._doubts.add(keys.object_key(entry.fid))


def bindings_in(listing: Listing) -> Iterable[tuple[bytes, Binding]]:
    for name, binding in listing.entries:
        if not binding.object.links:
            links = (Place(listing.directory.fid, name),)
            binding = Binding(binding.version, replace(binding.object, links=links))
        yield name, binding
