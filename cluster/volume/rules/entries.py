"""Putting objects under names and taking them away, when several may want one name."""

from msgspec.structs import replace

from cluster.volume import acl
from cluster.volume.ids import ROOT, Fid
from cluster.volume.limits import RESERVED_NAME
from cluster.volume.objects import (
    Conflict,
    ConflictKind,
    Content,
    Entry,
    Kind,
    Object,
    Place,
    Rival,
    is_veiled,
)
from cluster.volume.rules.edit import Edit
from cluster.volume.rules.locate import unalias


def enter(
    edit: Edit,
    obj: Object,
    place: Place,
    base: Content | None = None,
    known_as: Fid | None = None,
    device: str | None = None,
) -> Object:
    """Gives `obj` a name, and returns the object that then stands for it.

    If the name is taken, `obj` merges with its equal or becomes a rival, shown to `device`.
    `base` says that it is an edit of those bytes, rather than something unrelated.
    """
    entry = edit.entry(place)
    if entry is None:
        edit.tree.put_entry(place, Entry(obj.fid, edit.id))
        return edit.add_link(obj, place)
    edit.surprise()
    if obj.fid in entry.contenders:
        return obj
    device = edit.author.device if device is None else device
    contenders = edit.contenders(place)
    for other in contenders:
        if _can_merge(edit, obj, other):
            if not obj.links:
                edit.bury(obj, place, alias=other.fid)
            if base is not None:
                withdraw_report(edit, place)
            show_to(edit, device, other.fid, place)
            return other
    edits = base is not None and obj.kind is contenders[0].kind is Kind.FILE
    if entry.conflict and entry.conflict.base:
        base = entry.conflict.base
    elif base and is_veiled(base):
        base = None
    kind = ConflictKind.CONTENT if edits else ConflictKind.NAME
    if entry.conflict and entry.rivals:
        kind = entry.conflict.kind
    if known_as is None or _is_lent_elsewhere(edit, known_as, place):
        known_as = obj.fid
    rivals = (*entry.rivals, Rival(obj.fid, (), known_as))
    conflict = Conflict(kind, edit.author, rivals, base if kind is ConflictKind.CONTENT else None)
    holder = entry.fid
    if edits and (stand_in := _stand_in_for(device, entry)):
        holder, conflict = obj.fid, replace(conflict, rivals=(stand_in, *entry.rivals))
    edit.tree.put_entry(place, Entry(holder, edit.id, conflict))
    obj = edit.add_link(obj, place)
    show_to(edit, device, obj.fid, place)
    return obj


def leave(edit: Edit, obj: Object, place: Place, why: ConflictKind | None) -> Object:
    """Takes a name from `obj`. The first rival, if there is one, becomes the holder.

    If that ends a content conflict, the version that stays is reported as `why`: the writer
    may never have seen it.
    """
    entry = edit.entry(place)
    if entry is None or not entry.conflict or not entry.rivals:
        edit.tree.put_entry(place, None)
        return edit.drop_link(obj, place)
    holder, *others = (fid for fid in entry.contenders if fid != obj.fid)
    rivals = tuple(_without(rival, obj.fid) for rival in entry.rivals if rival.fid in others)
    conflict = replace(entry.conflict, rivals=rivals) if rivals else None
    if why and entry.conflict.kind is ConflictKind.CONTENT:
        stand_in = replace(entry.rivals[0], known_as=holder) if holder != entry.fid else None
        kind = ConflictKind.CONTENT if rivals else why
        conflict = Conflict(kind, edit.author, rivals, entry.conflict.base, stand_in)
    edit.tree.put_entry(place, Entry(holder, edit.id, conflict))
    return edit.drop_link(obj, place)


def discard(edit: Edit, obj: Object, place: Place, why: ConflictKind | None) -> None:
    """Removes a name, and the object with its last one."""
    edit.remember(obj, place, removed=True)
    obj = leave(edit, obj, place, why)
    if not obj.links:
        edit.bury(obj, place)


def supplant(edit: Edit, old: Object, new: Object, place: Place) -> None:
    """Puts `new` exactly where `old` was: as the holder, or as a rival."""
    entry = edit.entry(place)
    assert entry is not None
    conflict = entry.conflict
    if conflict:
        rivals = tuple(
            Rival(new.fid, rival.devices, new.fid)
            if rival.fid == old.fid
            else _without(rival, old.fid)
            for rival in conflict.rivals
        )
        conflict = replace(conflict, rivals=rivals)
    holder = new.fid if entry.fid == old.fid else entry.fid
    edit.tree.put_entry(place, Entry(holder, edit.id, conflict))
    edit.remember(old, place, removed=False)
    old = edit.drop_link(old, place)
    if not old.links:
        edit.bury(old, place)
    bequeath(edit, old, new)
    show_to(edit, edit.author.device, new.fid, place)
    merge_equals(edit, edit.add_link(new, place), place)


def bequeath(edit: Edit, old: Object, new: Object) -> None:
    """Makes late edits of `old` count as edits of `new`."""
    if old.kind is new.kind is Kind.FILE and old.fid != new.fid:
        edit.note(old.fid, heir=new.fid)


def merge_equals(edit: Edit, changed: Object, place: Place) -> None:
    """Call when a contender has changed: it may now equal another, and they no longer conflict."""
    entry = edit.entry(place)
    if entry is None or not entry.rivals or changed.kind is not Kind.FILE:
        return
    equals = [obj for obj in edit.contenders(place) if _are_equal(obj, changed)]
    for obj in equals[1:]:
        if len(obj.links) == 1:
            devices = [d for rival in entry.rivals if rival.fid == obj.fid for d in rival.devices]
            edit.bury(leave(edit, obj, place, None), place, alias=equals[0].fid)
            for device in devices:
                show_to(edit, device, equals[0].fid, place)


def show_to(edit: Edit, device: str, fid: Fid, place: Place) -> None:
    """Notes which of a name's contenders `device` wrote last."""
    entry = edit.entry(place)
    if entry and entry.conflict and entry.rivals:
        rivals = []
        for rival in entry.rivals:
            others = tuple(name for name in rival.devices if name != device)
            rivals.append(replace(rival, devices=(*others, device) if rival.fid == fid else others))
        conflict = replace(entry.conflict, rivals=tuple(rivals))
        edit.tree.put_entry(place, Entry(entry.fid, edit.id, conflict))


def report(edit: Edit, place: Place, kind: ConflictKind) -> None:
    """Draws attention to a name, unless a conflict there does so already."""
    edit.surprise()
    entry = edit.entry(place)
    if entry and entry.conflict is None:
        edit.tree.put_entry(place, Entry(entry.fid, edit.id, Conflict(kind, edit.author)))


def withdraw_report(edit: Edit, place: Place) -> None:
    """The writer's move or remove that did not fit has proved to be the first step of a save."""
    entry = edit.entry(place)
    conflict = entry.conflict if entry else None
    if entry and conflict and not conflict.rivals and conflict.by.device == edit.author.device:
        edit.tree.put_entry(place, Entry(entry.fid, edit.id))


def habitable(edit: Edit, place: Place) -> Place:
    """`place` in a directory that exists, bringing it and its ancestors back if they were removed.

    What belongs in a directory of which no trace is left goes to the top of the volume.
    """
    fid = place.directory
    removed: dict[Fid, Object] = {}
    while (obj := edit.tree.object(fid := unalias(edit, fid))) is None and fid not in removed:
        remains = edit.remains(fid)
        if remains is None or remains.kind is not Kind.DIRECTORY:
            break
        removed[fid] = remains
        fid = remains.links[0].directory
    if obj is None or obj.kind is not Kind.DIRECTORY:
        edit.revived_directory = True
        fid = ROOT
    for remains in reversed(removed.values()):
        edit.revived_directory = True
        fid = enter(edit, edit.exhume(remains), _named(fid, remains.links[0].name)).fid
    if removed:
        edit.demand(fid, acl.INSERT)
    if fid != place.directory:
        edit.surprise()
    return _named(fid, place.name)


def _named(directory: Fid, name: bytes) -> Place:
    return Place(directory, name + b"~" if (directory, name) == (ROOT, RESERVED_NAME) else name)


def _stand_in_for(device: str, entry: Entry) -> Rival | None:
    conflict = entry.conflict
    if conflict and conflict.by.device == device and (rival := conflict.stand_in):
        return rival if rival.fid == entry.fid else None
    return None


def _is_lent_elsewhere(edit: Edit, fid: Fid, place: Place) -> bool:
    """A file may be in conflict under several names, but its fid can show only one rival."""
    entries = (edit.entry(link) for link in edit.get(fid).links if link != place)
    return any(r.known_as == fid != r.fid for entry in entries if entry for r in entry.rivals)


def _without(rival: Rival, gone: Fid) -> Rival:
    return replace(rival, known_as=rival.fid) if rival.known_as == gone else rival


def _can_merge(edit: Edit, newcomer: Object, other: Object) -> bool:
    if newcomer.kind is not Kind.DIRECTORY or other.kind is not Kind.DIRECTORY:
        return _are_equal(newcomer, other)
    # What returns to a removed directory must stay as private as it was.
    returns = newcomer.version != edit.id
    return edit.is_empty(newcomer.fid) and not (returns and newcomer.acl != other.acl)


def _are_equal(a: Object, b: Object) -> bool:
    return (a.kind, a.content, a.target, a.rdev) == (b.kind, b.content, b.target, b.rdev)
