"""The rule for settling a conflict.

A repair affects only the versions that it names, as it saw them. So one that races with an edit,
or with an opposing repair, leaves a conflict rather than a loss.
"""

from msgspec.structs import replace

from cluster.volume import acl
from cluster.volume.companions import companions_of
from cluster.volume.ids import Fid
from cluster.volume.limits import MAX_NAME_BYTES
from cluster.volume.objects import Entry, Kind, Object, Place
from cluster.volume.records import Repair, Seen
from cluster.volume.rules.edit import Edit
from cluster.volume.rules.entries import bequeath, discard, enter, habitable, leave, show_to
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
            to = habitable(edit, Place(place.directory, name))
            _take_companions(edit, obj, place, to)
            enter(edit, leave(edit, obj, place, None), to)
    known_as = next((r.known_as for r in entry.rivals if r.fid == kept.fid), kept.fid)
    for seen in record.drops:
        obj = _contender(edit, seen, place)
        if obj is None or obj.fid == kept.fid or not edit.is_empty(obj.fid):
            continue
        if not obj.kind is kept.kind is Kind.FILE:
            edit.demand(place.directory, acl.DELETE)
        _take_companions(edit, obj, place, None)
        if obj.fid == known_as and obj.kind is kept.kind is Kind.FILE:
            # Every laptop knows the file by this fid, so the kept bytes move into it.
            edit.remember(obj, place, removed=False)
            obj, kept = kept, edit.update(replace(kept, fid=obj.fid, links=obj.links))
            _swap_sides(edit, obj.fid, kept.fid, place)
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


def _swap_sides(edit: Edit, old: Fid, new: Fid, place: Place) -> None:
    """Devices that saw `old` go on seeing its bytes, in `new`."""
    entry = edit.entry(place)
    for rival in entry.rivals if entry else ():
        for device in rival.devices if rival.fid == old else ():
            show_to(edit, device, new, place)


def _take_companions(edit: Edit, database: Object, place: Place, to: Place | None) -> None:
    """A version's journals go where it goes, or they would corrupt the version that stays."""
    entry = edit.entry(place)
    assert entry is not None
    for source, target in zip(companions_of(place), companions_of(to or place), strict=True):
        for obj in edit.contenders(source):
            is_journal = obj.kind is Kind.FILE and place not in obj.links
            if not is_journal or entry.side_of(obj.author.device) != database.fid:
                continue
            if to and len(target.name) <= MAX_NAME_BYTES:
                enter(edit, leave(edit, obj, source, None), target)
            else:
                discard(edit, obj, source, None)


def _reopen(edit: Edit, record: Repair, place: Place) -> None:
    """The version to keep was changed or dropped meanwhile. It contends again."""
    seen = record.seen
    edit.demand(place.directory, acl.INSERT)
    if record.content is not None:
        blank = blank_file(edit, seen)
        enter(edit, with_content(edit, blank, record.content, record.time_ns), place, seen.content)
    elif (remains := edit.remains(seen.fid)) and remains.links[0] == place:
        trace = edit.tree.trace(seen.fid)
        if trace and not trace.hollow:
            enter(edit, edit.exhume(remains), place)
