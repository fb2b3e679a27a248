"""The rule for settling a conflict.

A repair affects only the versions that it names, as it saw them. So one that races with an edit,
or with an opposing repair, leaves a conflict rather than a loss.
"""

from msgspec.structs import replace

from cluster.volume import acl
from cluster.volume.objects import Entry, Kind, Object, Place
from cluster.volume.records import Repair, Seen
from cluster.volume.rules.edit import Edit
from cluster.volume.rules.entries import bequeath, discard, enter, habitable, leave
from cluster.volume.rules.files import blank_file, overwrite, with_content
from cluster.volume.rules.locate import is_unchanged


def repair(edit: Edit, record: Repair) -> None:
    edit.surprise()
    place = habitable(edit, record.seen.place)
    edit.demand(place.directory, acl.WRITE | acl.READ)
    entry = edit.entry(place)
    kept = _contender(edit, record.seen, place)
    if entry is None or kept is None:
        _reopen(edit, record, place)
        return
    for seen, name in record.aside:
        if (obj := _contender(edit, seen, place)) and obj.fid != kept.fid:
            edit.demand(place.directory, acl.INSERT)
            enter(edit, leave(edit, obj, place, None), Place(place.directory, name))
    known_as = next((r.known_as for r in entry.rivals if r.fid == kept.fid), kept.fid)
    for seen in record.drops:
        obj = _contender(edit, seen, place)
        if obj is None or obj.fid == kept.fid or not edit.is_empty(obj.fid):
            continue
        if obj.fid == known_as and obj.kind is kept.kind is Kind.FILE:
            # Every laptop knows the file by this fid, so the kept bytes move into it.
            edit.remember(obj, place, removed=False)
            obj, kept = kept, edit.update(replace(kept, fid=obj.fid, links=obj.links))
        discard(edit, obj, place, None)
        bequeath(edit, obj, kept)
    entry = edit.entry(place)
    if entry and not entry.rivals:
        edit.tree.put_entry(place, Entry(entry.fid, edit.id))
    if kept.kind is Kind.FILE and record.content and record.content != kept.content:
        overwrite(edit, edit.get(kept.fid), place, record.content, record.time_ns)


def _contender(edit: Edit, seen: Seen, place: Place) -> Object | None:
    matches = [obj for obj in edit.contenders(place) if is_unchanged(obj, seen)]
    for obj in matches:
        if obj.fid == seen.fid:
            return obj
    # An earlier repair to the same effect may have moved the bytes to another fid.
    return next((obj for obj in matches if obj.kind is Kind.FILE), None)


def _reopen(edit: Edit, record: Repair, place: Place) -> None:
    """The version to keep was changed or dropped meanwhile. It contends again."""
    seen = record.seen
    if record.content is not None:
        blank = blank_file(edit, seen)
        enter(edit, with_content(edit, blank, record.content, record.time_ns), place, seen.content)
    elif (remains := edit.remains(seen.fid)) and remains.links[0] == place:
        trace = edit.tree.trace(seen.fid)
        if trace and not trace.hollow:
            enter(edit, edit.exhume(remains), place)
