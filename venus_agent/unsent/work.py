"""What unsent work has made: the files, folders and links that exist on this laptop alone."""

from msgspec.structs import replace

from cluster.volume import keys
from cluster.volume.ids import Fid
from cluster.volume.objects import Object, Place
from cluster.volume.records import Create, Remove, Repair, Seen, Store, TreeRecord
from venus_agent.cache.drafts import Draft
from venus_agent.cml.log import Pending
from venus_agent.local import LocalVolume
from venus_agent.unsent.undo import as_seen


def fids_in(pending: Pending) -> list[Fid]:
    return [keys.fid_in(key) for key in pending.rows if key[:1] == keys.OBJECT]


def made_by(record: TreeRecord) -> Object | None:
    """The object as a record leaves it, if the record brings anything that no server has."""
    match record:
        case Create():
            seen = Seen(record.place, record.fid, record.content, record.id, record.mode)
            obj = as_seen(seen, record.time_ns if record.mtime_ns is None else record.mtime_ns)
            obj = replace(obj, uid=record.uid, gid=record.gid, xattrs=record.xattrs)
            return replace(obj, kind=record.kind, target=record.target, rdev=record.rdev)
        case Store():
            return as_seen(replace(record.seen, content=record.content), record.mtime_ns)
        case Repair() if record.content not in (None, record.seen.content):
            return as_seen(replace(record.seen, content=record.content), record.time_ns)
    return None


def unsent_object(local: LocalVolume, fid: Fid) -> Object | None:
    """The object as it is now, if it or its content is unsent."""
    cached = local.tree.object(fid)
    for pending in reversed(local.log.on_row(keys.object_key(fid))):
        record = local.log.record(pending)
        made = made_by(record)
        if made and cached and made.content == cached.content:
            return cached
        if made and made.fid == fid:
            return made
        if cached is None and (isinstance(record, Remove) or pending.displaces):
            return None
    return None


def place_of_draft(local: LocalVolume, draft: Draft) -> Place:
    obj = local.tree.object(draft.object.fid)
    return local.tree.place_of(obj, draft.header.place) if obj else draft.header.place
