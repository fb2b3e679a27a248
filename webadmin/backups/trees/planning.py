"""The records that make a part of a live volume equal to a tree.

They are ordinary changes, so laptops follow them, history keeps what they replace, and an edit
made meanwhile becomes a conflict. What is equal already needs none, so a plan can be made again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cluster.volume.acl import Acl
from cluster.volume.companions import SUFFIXES
from cluster.volume.ids import ROOT, Fid
from cluster.volume.limits import RESERVED_NAME
from cluster.volume.objects import TOP, Kind, Object, Place
from cluster.volume.records import (
    Create,
    Link,
    Remove,
    Seen,
    SetAcl,
    SetAttributes,
    Store,
    TreeRecord,
)
from webadmin.backups.repository.errors import BackupError
from webadmin.backups.trees.tree import Child, Path, Tree, shown
from webadmin.maintenance.replicas import Replica

Records = Iterator[TreeRecord]


@dataclass(frozen=True)
class _Directory:
    source: Object
    seen: Seen
    path: Path
    only: Path
    """If it merely leads to what is wanted, the rest of the way."""
    inherited_acl: Acl | None = None
    """Set if the plan makes it."""


class Planner:
    def __init__(
        self, replica: Replica, tree: Tree, removes_extra: bool, warn: Callable[[str], None]
    ) -> None:
        self.growth_bytes = 0
        self._replica = replica
        self._tree = tree
        self._removes_extra = removes_extra
        self._warn = warn
        self._in_conflict = {conflict.place for conflict in replica.conflicts()}
        self._waiting: list[_Directory] = []
        self._first_names: dict[Fid, Seen] = {}
        """For each of the tree's objects with several names, what it has become."""
        self._claimed: set[Fid] = set()

    def plan(self, top: Object, only: Path = ()) -> Records:
        """Makes the volume's root equal to the directory `top`, or only one path beneath it."""
        self._waiting = [_Directory(top, Seen(TOP, ROOT), (), only)]
        while self._waiting:
            yield from self._directory(self._waiting.pop())

    def _directory(self, at: _Directory) -> Records:
        own, live = None, dict[bytes, Object]()
        if at.inherited_acl is None:
            own, live = self._replica.listing(at.seen.fid)
        is_wanted = not own or not (at.only or at.source.fid in self._tree.implied)
        acl = own.acl if own else at.inherited_acl or ()
        if is_wanted and self._tree.has_acls and at.source.acl != acl:
            acl = at.source.acl
            yield SetAcl(*self._replica.next_change(), at.seen, acl, clear=True)
        is_changed = False
        for record in self._entries(at, live, acl):
            is_changed = True
            yield record
        if is_wanted and (is_changed or not own or _attributes(own) != _attributes(at.source)):
            yield self._set_attributes(at.seen, at.source, own)

    def _entries(self, at: _Directory, live: dict[bytes, Object], acl: Acl) -> Records:
        wanted = self._tree.entries(at.source.fid)
        if at.only:
            # A database is of no use without its journals.
            suffixes = () if at.only[1:] else SUFFIXES
            names = {at.only[0], *(at.only[0] + suffix for suffix in suffixes)}
            wanted = {n: c for n, c in wanted.items() if n in names or c.true_name in names}
        elif self._removes_extra:
            for name in sorted(live.keys() - wanted.keys()):
                yield from self._removal(at, name, live.pop(name)) or ()
        for name, child in sorted(wanted.items()):
            if reason := self._obstacle(at, name, child, live.get(name)):
                if name == child.true_name:
                    self._warn(f"Left {shown((*at.path, name))} as it is: {reason}.")
            else:
                yield from self._entry(at, name, child.object, live, acl)

    def _obstacle(self, at: _Directory, name: bytes, child: Child, old: Object | None) -> str:
        if Kind.MOUNT_POINT in (child.object.kind, old and old.kind):
            return "it is a mount point, or was one"
        if (at.seen.fid, name) == (ROOT, RESERVED_NAME):
            return "the name is reserved"
        stems = (child.true_name.removesuffix(suffix) for suffix in (b"", *SUFFIXES))
        if any(Place(at.seen.fid, stem) in self._in_conflict for stem in stems):
            return "it is in conflict, which must be settled first"
        return ""

    def _entry(
        self, at: _Directory, name: bytes, new: Object, live: dict[bytes, Object], acl: Acl
    ) -> Records:
        place, old = Place(at.seen.fid, name), live.get(name)
        if new.kind is Kind.FILE and not (old and old.content == new.content):
            yield from self._stale_journals(at, name, live)
        if old and not self._can_become(old, new):
            yield from self._make_way(at, name, old)
            old = None
        first = self._first_names.get(new.fid)
        if first:
            if old is None:
                yield Link(*self._replica.next_change(), first, place)
            return
        fid = old.fid if old else self._replica.writer.fid()
        seen = Seen(place, fid, new.content if new.kind is Kind.FILE else None, mode=new.mode)
        if len(new.links) > 1:
            self._first_names[new.fid] = seen
        if old is None:
            self.growth_bytes += new.content.size
            yield self._create(seen, new)
        elif new.kind is not Kind.DIRECTORY:
            yield from self._update(seen, old, new)
        if new.kind is Kind.DIRECTORY:
            only = at.only[1:] if at.only[:1] == (name,) else ()
            path = (*at.path, name)
            self._waiting.append(_Directory(new, seen, path, only, None if old else acl))

    def _can_become(self, old: Object, new: Object) -> bool:
        if first := self._first_names.get(new.fid):
            return old.fid == first.fid
        if (old.kind, old.target, old.rdev) != (new.kind, new.target, new.rdev):
            return False
        # Its other names would change with it, which is right only if it is the same file.
        is_same = old.fid == new.fid or old.content == new.content
        return old.fid not in self._claimed and (len(old.links) == 1 or is_same)

    def _update(self, seen: Seen, old: Object, new: Object) -> Records:
        if len(old.links) > 1:
            self._claimed.add(old.fid)
        if old.content != new.content:
            self.growth_bytes += new.content.size - old.content.size
            was = Seen.of(old, seen.place)
            yield Store(*self._replica.next_change(), was, new.content, new.mtime_ns)
        if _attributes(old) != _attributes(new):
            yield self._set_attributes(seen, new, old)

    def _stale_journals(self, at: _Directory, name: bytes, live: dict[bytes, Object]) -> Records:
        """SQLite would apply them to the database that comes back, and corrupt it."""
        for journal in (name + suffix for suffix in SUFFIXES):
            if journal in live and live[journal].kind is Kind.FILE:
                yield from self._make_way(at, journal, live.pop(journal))

    def _make_way(self, at: _Directory, name: bytes, old: Object) -> Records:
        removal = self._removal(at, name, old)
        if removal is None or (len(removal) > 1 and not self._removes_extra):
            raise BackupError(f"{shown((*at.path, name))} is in the way: move it, then retry.")
        yield from removal

    def _removal(self, at: _Directory, name: bytes, top: Object) -> list[Remove] | None:
        """None if a mount point or a conflict is within it."""
        found = [(Place(at.seen.fid, name), top)]
        for place, obj in found:
            if obj.kind is Kind.MOUNT_POINT or place in self._in_conflict:
                self._warn(f"Kept {shown((*at.path, name))}: it has a mount point or a conflict.")
                return None
            if obj.kind is Kind.DIRECTORY:
                children = self._replica.listing(obj.fid)[1]
                found += ((Place(obj.fid, n), child) for n, child in children.items())
        self.growth_bytes -= sum(obj.content.size for _, obj in found if len(obj.links) == 1)
        change = self._replica.next_change
        return [Remove(*change(), Seen.of(obj, place)) for place, obj in reversed(found)]

    def _create(self, seen: Seen, new: Object) -> Create:
        return Create(
            *self._replica.next_change(),
            seen.place,
            seen.fid,
            new.kind,
            new.mode,
            new.uid,
            new.gid,
            new.content,
            new.mtime_ns,
            new.atime_ns,
            target=new.target,
            rdev=new.rdev,
            xattrs=new.xattrs,
        )

    def _set_attributes(self, seen: Seen, new: Object, old: Object | None) -> SetAttributes:
        xattrs = dict.fromkeys(dict(old.xattrs) if old else ()) | dict(new.xattrs)
        return SetAttributes(
            *self._replica.next_change(),
            seen,
            new.mode,
            new.mtime_ns,
            new.atime_ns,
            new.uid,
            new.gid,
            tuple(xattrs.items()),
        )


def _attributes(obj: Object) -> tuple[object, ...]:
    return obj.mode, obj.uid, obj.gid, obj.mtime_ns, sorted(obj.xattrs)
