"""The rules for content, attributes and access lists."""

from msgspec.structs import replace

from cluster.volume import acl
from cluster.volume.companions import database_of, journals_of
from cluster.volume.limits import MAX_ACL_LINES, MAX_XATTR_BYTES, xattr_bytes
from cluster.volume.objects import EMPTY, ConflictKind, Content, Kind, Object, Place
from cluster.volume.records import Seen, SetAcl, SetAttributes, Store
from cluster.volume.rules.edit import Edit
from cluster.volume.rules.entries import enter, habitable, merge_equals, report, show_to
from cluster.volume.rules.locate import Found, holds, locate


def store(edit: Edit, record: Store) -> None:
    seen = record.seen
    found = locate(edit, seen)
    if found is None or found.object.kind is not Kind.FILE:
        place = _store_removed(edit, record)
    else:
        base = _base_of(edit, found, seen)
        place = (base or found).place
        edit.demand(place.directory, acl.WRITE)
        if base and not _has_unseen_journal(edit, place, record.beside):
            if place == seen.place:
                _note_if_moved(edit, base.object)
            overwrite(edit, base.object, place, record.content, record.mtime_ns)
        else:
            _store_rival(edit, record, base or found)
    keep_database_of(edit, place, record.content, record.beside)


def overwrite(edit: Edit, obj: Object, place: Place, content: Content, mtime_ns: int) -> None:
    if obj.content != content:
        edit.remember(obj, place, removed=False)
    obj = edit.update(with_content(edit, obj, content, mtime_ns))
    show_to(edit, edit.author.device, obj.fid, place)
    for link in obj.links:
        merge_equals(edit, obj, link)


def with_content(edit: Edit, obj: Object, content: Content, mtime_ns: int) -> Object:
    return replace(
        obj, content=content, content_version=edit.id, mtime_ns=mtime_ns, author=edit.author
    )


def blank_file(edit: Edit, seen: Seen) -> Object:
    """Stands in for a file of which nothing is known but what a record says."""
    unused = not edit.tree.object(seen.fid) and not edit.tree.trace(seen.fid)
    fid = seen.fid if unused else edit.fresh_fid()
    now_ns = edit.author.time_ns
    mode = seen.mode or 0o644
    return Object(fid, Kind.FILE, mode, 0, 0, now_ns, now_ns, now_ns, edit.author, edit.id)


def keep_database_of(
    edit: Edit, place: Place, journal: Content, beside: tuple[Content, ...]
) -> None:
    """A journal is an edit of its database. If that has changed, the writer keeps its own."""
    database = database_of(place)
    if database is None or not beside or not journal.size or place not in journals_of(database):
        return
    contenders = [obj for obj in edit.contenders(database) if obj.kind is Kind.FILE]
    if any(obj.content == beside[0] for obj in contenders):
        return
    if all(obj.author.device == edit.author.device for obj in contenders):
        return
    if own := copy_from_history(edit, database, beside[0]):
        edit.demand(database.directory, acl.WRITE)
        own = with_content(edit, own, beside[0], own.mtime_ns)
        enter(edit, own, database, beside[0], contenders[0].fid)


def copy_from_history(edit: Edit, place: Place, content: Content | None) -> Object | None:
    """Only history can vouch that the servers still hold bytes which a record merely names."""
    for past in edit.tree.history(place):
        if past.object.kind is Kind.FILE and past.object.content == content:
            return _copy(edit, past.object)
    return None


def set_attributes(edit: Edit, record: SetAttributes) -> None:
    found = locate(edit, record.seen)
    obj = found.object if found else edit.remains(record.seen.fid)
    if obj is None:
        return
    place = found.place if found else obj.links[0]
    edit.demand(obj.fid if obj.kind is Kind.DIRECTORY else place.directory, acl.WRITE)
    changes = {
        field: value
        for field in ("mode", "mtime_ns", "atime_ns", "uid", "gid")
        if (value := getattr(record, field)) is not None
    }
    if record.xattrs:
        merged = dict(obj.xattrs) | dict(record.xattrs)
        xattrs = tuple(sorted(pair for pair in merged.items() if pair[1] is not None))
        if xattr_bytes(xattrs) <= MAX_XATTR_BYTES:
            changes["xattrs"] = xattrs
        else:
            edit.surprise()
    if found:
        edit.update(obj, **changes)
    else:
        # An edit may yet bring it back.
        edit.note(obj.fid, remains=replace(obj, **changes))


def set_acl(edit: Edit, record: SetAcl) -> None:
    found = locate(edit, record.seen)
    if found and (obj := found.object).kind is Kind.DIRECTORY:
        edit.demand(obj.fid, acl.ADMINISTER)
        lines = acl.with_grants(() if record.clear else obj.acl, record.grants)
        if len(lines) > MAX_ACL_LINES:
            edit.surprise()
            lines = obj.acl
        edit.update(obj, acl=lines)


def _note_if_moved(edit: Edit, obj: Object) -> None:
    trace = edit.tree.trace(obj.fid)
    if trace and trace.moved_from and trace.moved_by != edit.author.device:
        edit.note(obj.fid, edited_there=edit.id)


def _base_of(edit: Edit, found: Found, seen: Seen) -> Found | None:
    """The version that the writer edited. It may be a rival under another of the file's names."""
    if holds(found.object, seen):
        return found
    for place in found.place, *found.object.links:
        for obj in edit.contenders(place):
            if holds(obj, seen):
                return Found(obj, place)
    return None


def _store_rival(edit: Edit, record: Store, found: Found) -> None:
    seen, place = record.seen, found.place
    remains = edit.remains(seen.fid)
    if remains and remains.kind is Kind.FILE and remains.links[0] == place:
        own = edit.exhume(remains)
    else:
        own = _copy(edit, found.object)
    in_place = any(obj.fid == seen.fid for obj in edit.contenders(place))
    own = with_content(edit, own, record.content, record.mtime_ns)
    enter(edit, own, place, seen.content or EMPTY, seen.fid if in_place else None)


def _store_removed(edit: Edit, record: Store) -> Place:
    edit.surprise()
    seen = record.seen
    place = habitable(edit, seen.place)
    edit.demand(place.directory, acl.WRITE | acl.INSERT)
    trace = edit.tree.trace(seen.fid)
    if trace and trace.remains and trace.remains.kind is Kind.FILE:
        if (last := trace.remains.links[0].directory) != seen.place.directory:
            edit.demand(last, acl.READ | acl.WRITE)
        obj = edit.exhume(trace.remains)
    else:
        obj = blank_file(edit, seen)
    enter(edit, with_content(edit, obj, record.content, record.mtime_ns), place, seen.content)
    if edit.revived_directory or not (trace and trace.alias):
        report(edit, place, ConflictKind.REMOVE)
    return place


def _copy(edit: Edit, obj: Object) -> Object:
    return replace(obj, fid=edit.fresh_fid(), links=())


def _has_unseen_journal(edit: Edit, place: Place, beside: tuple[Content, ...]) -> bool:
    """Whether another laptop has work in a journal that belongs to the database as it is."""
    entry = edit.entry(place)
    if entry is None or entry.rivals:
        return False
    return any(
        journal.content.size and journal.content not in beside
        for companion in journals_of(place)
        for journal in edit.contenders(companion)
        if journal.author.device != edit.author.device
    )
