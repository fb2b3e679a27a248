"""Editors save by making a new file. These rules judge that as an edit of the old one."""

from msgspec.structs import replace

from cluster.volume import acl
from cluster.volume.ids import writer_of
from cluster.volume.objects import ConflictKind, Entry, Kind, Object, Place, Trace
from cluster.volume.records import Seen
from cluster.volume.rules.edit import Edit
from cluster.volume.rules.entries import (
    bequeath,
    enter,
    habitable,
    leave,
    report,
    supplant,
    withdraw_report,
)
from cluster.volume.rules.files import copy_from_history
from cluster.volume.rules.locate import Found, is_unchanged, locate


def arrive(edit: Edit, obj: Object, place: Place, replaces: Seen | None) -> None:
    """Gives `obj` a name, in the stead of what its writer saw there."""
    edit.demand(place.directory, acl.INSERT)
    if replaces is None:
        enter(edit, obj, place)
    else:
        _succeed(edit, obj, replace(replaces, place=place))
    if edit.revived_directory:
        report(edit, place, ConflictKind.REMOVE)


def demand_departure(edit: Edit, found: Found, to: Place) -> None:
    """An object takes the rights of its new directory, so moving it out must give nothing new."""
    obj, place = found
    rights = acl.DELETE
    if to.directory != place.directory:
        rights |= acl.READ if obj.kind is Kind.FILE else 0
        rights |= acl.WRITE if any(link != place for link in obj.links) else 0
    edit.demand(place.directory, rights)


def _succeed(edit: Edit, obj: Object, seen: Seen) -> None:
    place = seen.place
    plain = edit.outcome.plain
    found = locate(edit, seen)
    if found and found.object.fid == obj.fid:
        found = None
    if found and found.place == place:
        if seen.is_kept:
            enter(edit, obj, place, seen.content)  # someone has moved it back
        else:
            _displace(edit, obj, found, seen)
        return
    # If the writer itself has moved or removed the old file, its absence is no surprise.
    edit.outcome.plain = plain
    trace = edit.tree.trace(found.object.fid if found else seen.fid) or Trace()
    if found and trace.moved_from == place and found.object.kind is obj.kind is Kind.FILE:
        if trace.moved_by in (edit.author.device, ""):
            _succeed_backup(edit, obj, found, seen, trace)
        else:
            _follow(edit, obj, found, seen, trace)
    elif trace.remains and trace.remains.links[0] == place:
        successor = enter(edit, _with_mode_of(edit, trace.remains, obj, seen), place, seen.content)
        bequeath(edit, trace.remains, successor)
        removed_by_other = trace.moved_by != edit.author.device and not trace.alias
        if removed_by_other and trace.remains.kind is Kind.FILE and successor.fid == obj.fid:
            report(edit, place, ConflictKind.REMOVE)
    else:
        enter(edit, obj, place, seen.content)


def _displace(edit: Edit, obj: Object, found: Found, seen: Seen) -> None:
    old, place = found
    edit.demand(place.directory, acl.INSERT | acl.DELETE)
    if place in obj.links:
        edit.surprise()
    elif old.kind is Kind.DIRECTORY and not edit.is_empty(old.fid):
        enter(edit, obj, place)
    elif not is_unchanged(old, seen):
        enter(edit, obj, place, seen.content)
    else:
        supplant(edit, old, _with_mode_of(edit, old, obj, seen), place)


def _follow(edit: Edit, obj: Object, found: Found, seen: Seen, trace: Trace) -> None:
    """Someone renamed the file meanwhile. The edit follows it, and so will the writer's next."""
    edit.surprise()
    demand_departure(edit, Found(obj, seen.place), found.place)
    edit.note(obj.fid, moved_from=seen.place, moved_by=trace.moved_by)
    withdraw_report(edit, found.place)
    _displace(edit, obj, found, seen)
    for detour in trace.detours:
        remains = edit.remains(found.object.fid)
        if remains and (detour.device, detour.source) == (edit.author.device, seen.place):
            # The writer had put the old file aside, and may mean to keep it.
            to = habitable(edit, detour.to)
            demand_departure(edit, found, to)
            arrive(edit, edit.exhume(remains), to, detour.replaces and Seen(to, *detour.replaces))
            bequeath(edit, remains, obj)


def _succeed_backup(edit: Edit, obj: Object, backup: Found, seen: Seen, trace: Trace) -> None:
    """The writer moved the old file aside. What others did to it belongs under its old name."""
    old, place = backup.object, seen.place
    is_meant_for_backup = old.content_version == trace.edited_there
    is_by_other = old.author.device != edit.author.device
    if is_by_other and not is_unchanged(old, seen) and not is_meant_for_backup:
        _take_back(edit, backup, seen)
        enter(edit, obj, place, seen.content)
        return
    if old.version == trace.moved_in or writer_of(old.version) != writer_of(edit.id):
        obj = _with_mode_of(edit, old, obj, seen)
    bequeath(edit, old, enter(edit, obj, place, seen.content))
    entry = edit.entry(backup.place)
    if entry and entry.conflict and not entry.rivals:
        edit.demand(backup.place.directory, acl.DELETE)
        edit.tree.put_entry(backup.place, Entry(entry.fid, edit.id))
        report(edit, place, entry.conflict.kind)


def _take_back(edit: Edit, backup: Found, seen: Seen) -> None:
    """The backup holds an edit that the writer never saw, which returns to the name.

    The backup gets the bytes that the writer meant it to have, if history still holds them.
    """
    demand_departure(edit, backup, seen.place)
    edited = leave(edit, backup.object, backup.place, None)
    edit.note(edited.fid, moved_from=None)
    enter(edit, edited, seen.place, seen.content, device=edited.author.device)
    for place in backup.place, seen.place:
        if copy := copy_from_history(edit, place, seen.content):
            edit.demand(place.directory, acl.READ)
            edit.demand(backup.place.directory, acl.INSERT)
            enter(edit, copy, backup.place)
            return


def _with_mode_of(edit: Edit, old: Object, new: Object, seen: Seen) -> Object:
    """Editors copy the old file's mode, which someone may have changed since."""
    if old.kind is new.kind is Kind.FILE and not new.links and new.mode == seen.mode != old.mode:
        edit.surprise()
        return replace(new, mode=old.mode)
    return new
