"""Editors save by making a new file. These rules judge that as an edit of the old one."""

from msgspec.structs import replace

from cluster.volume import acl
from cluster.volume.objects import ConflictKind, Kind, Object, Place
from cluster.volume.records import Seen
from cluster.volume.rules.edit import Edit
from cluster.volume.rules.entries import bequeath, enter, leave, report, supplant
from cluster.volume.rules.locate import Found, is_unchanged, locate


def arrive(edit: Edit, obj: Object, place: Place, replaces: Seen | None) -> None:
    """Gives `obj` a name, in the stead of what its writer saw there."""
    edit.demand(place.directory, acl.INSERT)
    if replaces is None:
        enter(edit, obj, place)
    else:
        _succeed(edit, obj, place, replaces)
    if edit.revived_directory:
        report(edit, place, ConflictKind.REMOVE)


def _succeed(edit: Edit, obj: Object, place: Place, seen: Seen) -> None:
    plain = edit.outcome.plain
    found = locate(edit, replace(seen, place=place))
    if found and found.object.fid == obj.fid:
        found = None
    if found and found.place == place:
        _displace(edit, obj, found, seen)
        return
    trace = edit.tree.trace(found.object.fid) if found else None
    moved = trace if trace and trace.moved_from == place else None
    if found and moved and found.object.kind is obj.kind is Kind.FILE:
        if moved.moved_by != edit.author.device:
            # Someone renamed the file meanwhile. The edit follows it.
            _displace(edit, obj, found, seen)
            return
        if not is_unchanged(found.object, seen):
            _take_back(edit, found, place, seen)
            enter(edit, obj, place, seen.content)
            return
    # The writer itself has moved or removed the old file, so its absence is no surprise.
    edit.outcome.plain = plain
    successor = enter(edit, obj, place, seen.content)
    old = found.object if found and moved else edit.remains(seen.fid)
    if old and (moved or old.links[0] == place):
        bequeath(edit, old, successor)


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
        if old.kind is obj.kind is Kind.FILE and obj.mode == seen.mode != old.mode:
            # The editor copied the old mode, which someone has changed since.
            edit.surprise()
            obj = replace(obj, mode=old.mode)
        supplant(edit, old, obj, place)


def _take_back(edit: Edit, aside: Found, place: Place, seen: Seen) -> None:
    """The writer moved a file aside as a backup, not knowing that it held someone's edit.

    The edit returns to the name. The backup gets the bytes that the writer meant it to have,
    if history still holds them.
    """
    edit.demand(aside.place.directory, acl.DELETE | acl.READ)
    edited = leave(edit, aside.object, aside.place, None)
    enter(edit, edited, place, seen.content, device=edited.author.device)
    edit.note(edited.fid, moved_from=None)
    for past in edit.tree.history(place):
        if past.object.kind is Kind.FILE and past.object.content == seen.content:
            enter(edit, replace(past.object, fid=edit.fresh_fid(), links=()), aside.place)
            return
