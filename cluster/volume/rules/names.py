"""The rules for making, linking, removing and moving objects."""

from itertools import islice

from cluster.volume import acl
from cluster.volume.ids import NO_VERSION, writer_of
from cluster.volume.limits import MAX_LINKS
from cluster.volume.objects import ConflictKind, Detour, Kind, Object, Place, Trace
from cluster.volume.records import Create, Exchange, Link, Remove, Rename, Seen
from cluster.volume.rules.edit import Edit
from cluster.volume.rules.entries import discard, enter, habitable, leave, report
from cluster.volume.rules.files import keep_database_of
from cluster.volume.rules.locate import (
    Found,
    current_place,
    identity,
    is_inside,
    is_unchanged,
    locate,
)
from cluster.volume.rules.saving import arrive, demand_departure

_MAX_REPORTS = 100
"""For one directory that could not be removed."""


def create(edit: Edit, record: Create) -> None:
    place = habitable(edit, record.place)
    taken = edit.tree.object(record.fid) or edit.tree.trace(record.fid)
    obj = Object(
        edit.fresh_fid() if taken else record.fid,
        record.kind,
        record.mode,
        record.uid,
        record.gid,
        record.time_ns if record.atime_ns is None else record.atime_ns,
        record.time_ns if record.mtime_ns is None else record.mtime_ns,
        record.time_ns,
        edit.author,
        record.id,
        content=record.content,
        content_version=record.id if record.kind is Kind.FILE else NO_VERSION,
        acl=edit.get(place.directory).acl if record.kind is Kind.DIRECTORY else (),
        target=record.target,
        rdev=record.rdev,
        xattrs=record.xattrs,
    )
    if record.kind is Kind.MOUNT_POINT:
        edit.demand(place.directory, acl.ADMINISTER)
    arrive(edit, obj, place, record.replaces)
    keep_database_of(edit, place, record.content, record.beside)


def link(edit: Edit, record: Link) -> None:
    found = locate(edit, record.seen)
    source = found or _recover(edit, record.seen)
    if (
        source is None
        or source.object.kind in (Kind.DIRECTORY, Kind.MOUNT_POINT)
        or len(source.object.links) >= MAX_LINKS
    ):
        edit.surprise()
        return
    # The new name's directory will govern the file too, so linking must give nothing new.
    edit.demand(source.place.directory, acl.READ | acl.WRITE)
    to = habitable(edit, record.to)
    arrive(edit, source.object if found else edit.exhume(source.object), to, None)


def remove(edit: Edit, record: Remove) -> None:
    found = locate(edit, record.seen)
    if found is None:
        remains = edit.remains(record.seen.fid)
        if remains and remains.links[0] == record.seen.place:
            # Either remover may be an editor, whose new file must then be reported.
            edit.demand(record.seen.place.directory, acl.DELETE)
            edit.note(remains.fid, moved_by="")
        return
    obj, place = found
    if place != current_place(edit, record.seen.place):
        trace = edit.tree.trace(obj.fid)
        if trace and trace.moved_from == current_place(edit, record.seen.place):
            edit.demand(place.directory, acl.DELETE)
            report(edit, place, ConflictKind.REMOVE)
        return
    edit.demand(place.directory, acl.DELETE)
    if obj.kind is Kind.DIRECTORY and not edit.is_empty(obj.fid):
        _spare(edit, obj)
    elif is_unchanged(obj, record.seen) or len(obj.links) > 1:
        if not is_unchanged(obj, record.seen):
            edit.surprise()
        discard(edit, obj, place, ConflictKind.REMOVE)
    else:
        report(edit, place, ConflictKind.REMOVE)


def rename(edit: Edit, record: Rename) -> None:
    found = locate(edit, record.seen)
    if found is None:
        _rename_removed(edit, record)
        return
    source = found.place
    if source != current_place(edit, record.seen.place):
        _decline(edit, record, found)
        return
    to = habitable(edit, record.to)
    demand_departure(edit, found, to)
    if to == source or is_inside(edit, to.directory, found.object.fid):
        report(edit, source, ConflictKind.MOVE)
        return
    entry = edit.entry(source)
    obj = leave(edit, edit.get(found.object.fid), source, ConflictKind.MOVE)
    _move(edit, Found(obj, source), to, record.replaces)
    if entry and entry.conflict and not entry.rivals:
        report(edit, to, entry.conflict.kind)


def exchange(edit: Edit, record: Exchange) -> None:
    first, second = locate(edit, record.seen), locate(edit, record.other)
    if (
        first is None
        or second is None
        or first.place != current_place(edit, record.seen.place)
        or second.place != current_place(edit, record.other.place)
        or first.object.fid == second.object.fid
        or first.place == second.place
        or is_inside(edit, first.place.directory, second.object.fid)
        or is_inside(edit, second.place.directory, first.object.fid)
    ):
        edit.surprise()
        if found := first or second:
            edit.demand(found.place.directory, acl.DELETE)
            report(edit, found.place, ConflictKind.MOVE)
        return
    for mover, to in (first, second.place), (second, first.place):
        demand_departure(edit, mover, to)
        edit.demand(to.directory, acl.INSERT)
    a = leave(edit, first.object, first.place, ConflictKind.MOVE)
    b = leave(edit, edit.get(second.object.fid), second.place, ConflictKind.MOVE)
    enter(edit, a, second.place)
    enter(edit, b, first.place)


def _move(edit: Edit, left: Found, to: Place, replaces: Seen | None) -> None:
    obj, source = left
    edit.note(
        obj.fid,
        moved_from=source,
        moved_by=edit.author.device,
        moved_in=edit.id,
        heir=None,
        edited_there=NO_VERSION,
    )
    arrive(edit, obj, to, replaces)


def _decline(edit: Edit, record: Rename, found: Found) -> None:
    """It was moved meanwhile. A new file that this writer puts in its place must not end it."""
    obj, device = found.object, edit.author.device
    trace = edit.tree.trace(obj.fid) or Trace()
    if current_place(edit, record.to) in obj.links:
        if obj.kind is Kind.FILE and trace.moved_by != device:
            edit.demand(found.place.directory, acl.DELETE)
            edit.note(obj.fid, moved_by="")
        return
    edit.demand(found.place.directory, acl.DELETE)
    report(edit, found.place, ConflictKind.MOVE)
    if obj.kind is Kind.FILE:
        others = [each for each in trace.detours if each.device != device]
        sources = (
            d.source for d in trace.detours if (d.device, d.to) == (device, record.seen.place)
        )
        over = record.replaces
        replaces = (over.fid, over.content, over.version) if over else None
        detour = Detour(device, next(sources, record.seen.place), record.to, replaces)
        edit.note(obj.fid, detours=(*others, detour))


def _rename_removed(edit: Edit, record: Rename) -> None:
    """Whoever moves a file wants it: it comes back, as it would stay in the other order."""
    removed = _recover(edit, record.seen)
    if removed is None:
        return
    trace = edit.tree.trace(removed.object.fid)
    to = habitable(edit, record.to)
    demand_departure(edit, removed, to)
    if _recover(edit, record.seen) != removed:
        # The destination lay inside the directory itself, which is back where it was.
        report(edit, current_place(edit, removed.place), ConflictKind.MOVE)
        return
    _move(edit, Found(edit.exhume(removed.object), removed.place), to, record.replaces)
    if trace and not trace.alias:
        report(edit, to, ConflictKind.REMOVE)


def _recover(edit: Edit, seen: Seen) -> Found | None:
    trace = edit.tree.trace(identity(edit, seen.fid))
    if trace is None or trace.remains is None or trace.hollow:
        return None
    return Found(trace.remains, trace.remains.links[0])


def _spare(edit: Edit, directory: Object) -> None:
    """Keeps a directory that has entries which its remover did not know, and reports those."""
    edit.surprise()
    edit.demand(directory.fid, acl.DELETE)
    writer = writer_of(edit.id)
    edit.note(directory.fid, spared_from=writer)
    for name, entry in list(islice(edit.tree.entries(directory.fid), _MAX_REPORTS)):
        trace = edit.tree.trace(entry.fid)
        if trace is None or trace.spared_from != writer:
            report(edit, Place(directory.fid, name), ConflictKind.REMOVE)
