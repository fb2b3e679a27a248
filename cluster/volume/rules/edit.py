"""One record's application in progress: who makes it, and the row changes that all rules share."""

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from cluster.volume.acl import ADMINISTER, Acl
from cluster.volume.companions import database_of
from cluster.volume.ids import ROOT, Fid, derived_fid
from cluster.volume.objects import Author, Entry, Kind, Object, Past, Place, Trace
from cluster.volume.records import Change, Origin
from cluster.volume.tree import Tree


@dataclass(slots=True)
class Outcome:
    plain: bool
    """The tree was as the writer saw it, so the writer's own copy already shows the result."""
    demands: list[tuple[Acl, int]]
    """The rights that the change took, where it really happened. Admission judges these."""


class Edit:
    def __init__(self, tree: Tree, record: Change, origin: Origin) -> None:
        self.tree = tree
        self.id = record.id
        self.author = Author(origin.user, origin.device, record.time_ns)
        self.outcome = Outcome(plain=True, demands=[])
        self.revived_directory = False
        self._admitted_ns = origin.admitted_ns
        self._derived = 0
        self._updated: dict[Fid, Object] = {}

    def finish(self) -> Outcome:
        """Touches each name whose conflict involves a changed object, so that laptops hear."""
        for obj in self._updated.values():
            for place in obj.links:
                entry = self.tree.entry(place)
                if entry and (entry.conflict or self._is_companion_in_conflict(place)):
                    self.surprise()
                    self.tree.put_entry(place, replace(entry, version=self.id))
        return self.outcome

    def surprise(self) -> None:
        self.outcome.plain = False

    def demand(self, directory: Fid, rights: int) -> None:
        obj = self.tree.object(directory) or self.remains(directory)
        if obj is None or obj.kind is not Kind.DIRECTORY:
            obj = self.tree.object(ROOT)
        self.outcome.demands.append((obj.acl if obj else (), rights))

    def get(self, fid: Fid) -> Object:
        """An object that an entry or a link names, and that therefore exists."""
        obj = self.tree.object(fid)
        assert obj is not None, f"the tree names {fid.hex()} but does not hold it"
        return obj

    def entry(self, place: Place) -> Entry | None:
        entry = self.tree.entry(place)
        if entry and entry.conflict:
            self.surprise()
        return entry

    def contenders(self, place: Place) -> list[Object]:
        """The holder of a name, then its rivals."""
        entry = self.entry(place)
        return [self.get(fid) for fid in entry.contenders] if entry else []

    def remains(self, fid: Fid) -> Object | None:
        trace = self.tree.trace(fid)
        return trace.remains if trace else None

    def is_empty(self, directory: Fid) -> bool:
        return next(self.tree.entries(directory), None) is None

    def fresh_fid(self) -> Fid:
        self.surprise()
        while True:
            self._derived += 1
            fid = derived_fid(self.id, self._derived)
            if not self.tree.object(fid) and not self.tree.trace(fid):
                return fid

    def update(self, obj: Object, **changes: Any) -> Object:
        obj = replace(obj, version=self.id, ctime_ns=self.author.time_ns, **changes)
        self.tree.put_object(obj)
        if obj.fid != ROOT:
            self._updated[obj.fid] = obj
        return obj

    def note(self, fid: Fid, **changes: Any) -> None:
        trace = replace(self.tree.trace(fid) or Trace(), time_ns=self._admitted_ns, **changes)
        self.tree.put_trace(fid, trace)

    def remember(self, obj: Object, place: Place, removed: bool) -> None:
        self.tree.remember(Past(place, obj, self.author, removed, self._admitted_ns), self.id)

    def add_link(self, obj: Object, place: Place) -> Object:
        self._touch_directory(place.directory, obj, +1)
        return self.update(obj, links=(*obj.links, place))

    def drop_link(self, obj: Object, place: Place) -> Object:
        self._touch_directory(place.directory, obj, -1)
        return self.update(obj, links=tuple(link for link in obj.links if link != place))

    def bury(self, obj: Object, place: Place, alias: Fid | None = None) -> None:
        """Leaves a tombstone for an object that has lost its last name, which was `place`."""
        if obj.kind is Kind.MOUNT_POINT:
            self.demand(place.directory, ADMINISTER)
        self.tree.drop_object(obj.fid)
        self._updated.pop(obj.fid, None)
        remains = replace(obj, links=(place,))
        self.note(obj.fid, remains=remains, hollow=False, moved_by=self.author.device, alias=alias)

    def exhume(self, remains: Object) -> Object:
        """Takes an object out of its tombstone. The caller gives it a name."""
        self.surprise()
        if remains.kind is Kind.MOUNT_POINT:
            self.demand(remains.links[0].directory, ADMINISTER)
        self.tree.put_trace(remains.fid, None)
        return replace(remains, links=())

    def _is_companion_in_conflict(self, place: Place) -> bool:
        database = self.tree.entry(main) if (main := database_of(place)) else None
        return bool(database and database.rivals)

    def _touch_directory(self, fid: Fid, child: Object, step: int) -> None:
        # A laptop may hold a file but not the directory of each of its names.
        if directory := self.tree.object(fid):
            count = directory.subdirectories + (step if child.kind is Kind.DIRECTORY else 0)
            self.update(directory, mtime_ns=self.author.time_ns, subdirectories=count)
