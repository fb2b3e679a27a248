"""Taking records out of the log, and their effect out of the cache.

A record says what it built on, but not all of it: old times, modes and rights return only when a
server is asked about the rows, which are put in doubt.
"""

from msgspec.structs import replace

from cluster.volume import keys
from cluster.volume.ids import NO_VERSION, Fid
from cluster.volume.objects import Author, Entry, Kind, Object, Place
from cluster.volume.records import (
    Create,
    Exchange,
    Link,
    Remove,
    Rename,
    Seen,
    Store,
    TreeRecord,
)
from venus_agent.cache.doubts import listing_key
from venus_agent.cml.log import Pending
from venus_agent.local import LocalVolume


def back_out(local: LocalVolume, pendings: list[Pending]) -> bool:
    """No server may have them, and no other record may depend on them.

    Says whether the cache now shows all the names and bytes that it did before them.
    """
    undoer = _Undoer(local)
    with local.tree.announcing(), local.tree.lineage.suspended():
        for pending in reversed(pendings):
            undoer.undo(local.log.record(pending), pending.displaces)
            local.tree.lineage.void(pending.id)
            local.cache.room.freed(pending.size_bytes)
            for key in (*pending.rows, *pending.directories):
                local.doubts.add(key)
        local.log.drop(pendings)
    return undoer.is_exact


def as_seen(seen: Seen, time_ns: int) -> Object:
    """A file of which only a record tells."""
    assert seen.content is not None
    return Object(
        seen.fid,
        Kind.FILE,
        seen.mode,
        0,
        0,
        time_ns,
        time_ns,
        time_ns,
        Author(),
        seen.version,
        (seen.place,),
        seen.content,
        seen.version,
    )


class _Undoer:
    def __init__(self, local: LocalVolume) -> None:
        self.is_exact = True
        self._local = local
        self._tree = local.tree
        trashed = (each for each in local.cache.trash.all() if each.volume == local.id)
        self._removed = {each.object.fid: each.object for each in trashed}

    def undo(self, record: TreeRecord, displaces: bool) -> None:
        match record:
            case Create():
                self._unname(record.fid, record.place)
            case Link():
                self._unname(record.seen.fid, record.to)
            case Store():
                self._unwrite(record.seen)
            case Remove():
                self._revive(record.seen, record.time_ns)
            case Rename():
                self._move([(record.seen.fid, record.to, record.seen.place)])
            case Exchange(seen=one, other=other):
                self._move([(one.fid, other.place, one.place), (other.fid, one.place, other.place)])
            case _:
                self.is_exact = False
        if isinstance(record, Create | Rename) and record.replaces and displaces:
            place = record.place if isinstance(record, Create) else record.to
            self._revive(replace(record.replaces, place=place), record.time_ns)

    def _unwrite(self, seen: Seen) -> None:
        if (obj := self._tree.object(seen.fid)) and seen.content is not None:
            self._tree.put_object(replace(obj, content=seen.content, content_version=seen.version))
            self.is_exact &= self._local.cache.contents.is_complete(seen.content)

    def _revive(self, seen: Seen, time_ns: int) -> None:
        obj = self._tree.object(seen.fid)
        if obj is None:
            obj = self._removed.get(seen.fid)
            if seen.content is not None:
                obj = replace(
                    obj or as_seen(seen, time_ns),
                    version=seen.version,  # the trash's may be one that no server will ever have
                    content=seen.content,
                    content_version=seen.version,
                )
                self.is_exact &= self._local.cache.contents.is_complete(seen.content)
                self._local.cache.evictor.used(self._local.id, seen.fid)
            obj = obj and replace(obj, links=())
        if obj is None or self._tree.listed(seen.place.directory) is None:
            self.is_exact = False
            return
        self._tree.put_object(replace(obj, links=(*obj.links, seen.place)))
        self._set_name(seen.place, obj, Entry(obj.fid, NO_VERSION))
        if obj.kind is Kind.DIRECTORY:
            # It was empty when it was removed. What was in it before is revived next.
            self._tree.set_listed(obj.fid, complete=True)
            self._local.doubts.add(listing_key(obj.fid))

    def _move(self, moves: list[tuple[Fid, Place, Place]]) -> None:
        known = [(obj, old, new) for fid, old, new in moves if (obj := self._tree.object(fid))]
        self.is_exact &= len(known) == len(moves)
        for obj, old, _ in known:
            self._set_name(old, obj, None)
        for obj, old, new in known:
            self._tree.put_object(replace(obj, links=(new, *(p for p in obj.links if p != old))))
            self._set_name(new, obj, Entry(obj.fid, NO_VERSION))

    def _unname(self, fid: Fid, place: Place) -> None:
        if obj := self._tree.object(fid):
            self._set_name(place, obj, None)
            if links := tuple(link for link in obj.links if link != place):
                self._tree.put_object(replace(obj, links=links))
            else:
                self._tree.drop_object(fid)

    def _set_name(self, place: Place, obj: Object, entry: Entry | None) -> None:
        self._local.recorder.vacancies.take(place)
        self._local.recorder.vacancies.forget(obj.fid)
        if self._tree.listed(place.directory) is not None:
            self._tree.put_entry(place, entry)
        if obj.kind is Kind.DIRECTORY and (parent := self._tree.object(place.directory)):
            count = parent.subdirectories + (1 if entry else -1)
            self._tree.put_object(replace(parent, subdirectories=count))
            self._local.doubts.add(keys.object_key(parent.fid))
