"""Finding, in today's tree, the object that a record's writer meant."""

from typing import NamedTuple

from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import Kind, Object, Place, is_veiled
from cluster.volume.records import Seen
from cluster.volume.rules.edit import Edit


class Found(NamedTuple):
    object: Object
    place: Place


def locate(edit: Edit, seen: Seen) -> Found | None:
    """None if the object was removed, and nothing took over from it."""
    place = current_place(edit, seen.place)
    found = _at(edit, seen, place) or _elsewhere(edit, seen.fid)
    if found is None or found.object.fid != seen.fid or found.place != seen.place:
        edit.surprise()
    return found


def is_unchanged(obj: Object, seen: Seen) -> bool:
    """Bytes decide, not versions: whoever saw these bytes loses nothing by replacing them."""
    if obj.kind is not Kind.FILE:
        return True
    if seen.content and is_veiled(seen.content):
        return obj.content_version == seen.version
    return obj.content == seen.content


def holds(obj: Object, seen: Seen) -> bool:
    """Whether `obj` is a file with the bytes that the writer saw."""
    return obj.kind is Kind.FILE and is_unchanged(obj, seen)


def current_place(edit: Edit, place: Place) -> Place:
    if edit.tree.object(place.directory):
        return place
    return Place(unalias(edit, place.directory), place.name)


def unalias(edit: Edit, fid: Fid) -> Fid:
    # An alias always names an object that was alive at the time, so this cannot loop.
    while (trace := edit.tree.trace(fid)) and trace.alias:
        fid = trace.alias
    return fid


def identity(edit: Edit, fid: Fid) -> Fid:
    # Merged directories are one for good. Merged files only while they share their name: two
    # laptops' temporary files are often equal, and then go different ways.
    remains = edit.remains(fid)
    return unalias(edit, fid) if remains and remains.kind is Kind.DIRECTORY else fid


def is_inside(edit: Edit, directory: Fid, ancestor: Fid) -> bool:
    # A laptop's partial tree can hold a cycle for a moment; a replica's never does.
    passed = {ROOT}
    while directory not in passed and (obj := edit.tree.object(directory)) and obj.links:
        if directory == ancestor:
            return True
        passed.add(directory)
        directory = obj.links[0].directory
    return False


def _at(edit: Edit, seen: Seen, place: Place) -> Found | None:
    entry = edit.entry(place)
    if entry is None:
        return None
    for rival in entry.rivals:
        if rival.known_as == seen.fid and edit.author.device in rival.devices:
            return Found(edit.get(rival.fid), place)
    contenders = entry.contenders
    fid = seen.fid if seen.fid in contenders else unalias(edit, seen.fid)
    if fid in contenders:
        return Found(edit.get(fid), place)
    for obj in map(edit.get, contenders):
        if holds(obj, seen):
            return Found(obj, place)
    return _heir_at(edit, seen.fid, place)


def _heir_at(edit: Edit, fid: Fid, place: Place) -> Found | None:
    for heir in _line_of(edit, fid):
        if (obj := edit.tree.object(heir)) and place in obj.links:
            return Found(obj, place)
    return None


def _elsewhere(edit: Edit, fid: Fid) -> Found | None:
    for candidate in reversed(_line_of(edit, identity(edit, fid))):
        if (obj := edit.tree.object(candidate)) and obj.links:
            return Found(obj, obj.links[0])
    return None


def _line_of(edit: Edit, fid: Fid) -> list[Fid]:
    """A file, and those that were saved in its stead, oldest first."""
    line = {fid: None}
    while (trace := edit.tree.trace(fid)) and trace.heir and trace.heir not in line:
        fid = trace.heir
        line[fid] = None
    return list(line)
