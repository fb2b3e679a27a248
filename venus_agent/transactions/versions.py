"""A transaction's reads and writes by path, for people and resolvers."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from cluster.volume import keys
from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import TOP, Author, Kind, Object, Place
from cluster.volume.reads import Attribute, Read, ReadContent, ReadListing, ReadName
from cluster.volume.records import Remove, Rename, SetAttributes, Store, TreeRecord
from venus_agent.cache.tree import CachedTree
from venus_agent.cml.footprint import footprint
from venus_agent.control.messages.transactions import Stale
from venus_agent.transactions.model import Version
from venus_agent.transactions.overlay import Overlay, fingerprint_of
from venus_agent.volumes import Volumes

_ATTRIBUTES = {
    Attribute.MODE: "its mode changed",
    Attribute.OWNER: "its owner changed",
    Attribute.SIZE: "its size changed",
    Attribute.MTIME: "its time changed",
}


def inputs_of(volumes: Volumes, overlay: Overlay) -> Iterator[Version]:
    def place_of(fid: Fid) -> Place | None:
        return _first_link(overlay.found.get(fid))

    names = dict(overlay.looked_up)
    if ROOT in overlay.listings:
        names[TOP] = ROOT
    for place, fid in names.items():
        path = volumes.beneath(overlay.volume, _path(place, place_of))
        obj, listing = (overlay.found[fid], overlay.listings.get(fid, b"")) if fid else (None, b"")
        yield Version(path, overlay.volume, place, obj, b"", listing, fid in overlay.opened)


def outputs_of(volumes: Volumes, tree: CachedTree, records: Sequence[TreeRecord]) -> list[Version]:
    """The tree must show the records."""
    places: dict[Place, None] = {}
    origins: dict[Fid, Place] = {}
    for record in records:
        rows = footprint(record).rows
        places.update((keys.place_in(key), None) for key in rows if key[:1] == keys.ENTRY)
        if isinstance(record, Remove | Rename):
            origins.setdefault(record.seen.fid, record.seen.place)
        elif isinstance(record, Store | SetAttributes) and (obj := tree.object(record.seen.fid)):
            places[tree.place_of(obj, record.seen.place)] = None

    def path(place: Place) -> bytes:
        inside = _path(place, lambda fid: _first_link(tree.object(fid)) or origins.get(fid))
        return volumes.beneath(tree.volume, inside)

    outputs = []
    for place in places:
        if place != TOP:
            obj = tree.at(place)
            origin = origins.get(obj.fid) if obj and obj.kind is Kind.DIRECTORY else None
            outputs.append(
                Version(path(place), tree.volume, place, obj, path(origin) if origin else b"")
            )
    return outputs


def explained(
    inputs: Iterable[Version], volume: int, failures: Iterable[tuple[Read, Author | None]]
) -> list[Stale]:
    """One line for each path, of the first read that failed there."""
    ours = [each for each in inputs if each.volume == volume]
    by_place = {each.place: each.path for each in ours}
    by_fid = {each.object.fid: each.path for each in ours if each.object}
    lines: dict[bytes, Stale] = {}
    for read, author in failures:
        path = by_place[read.place] if isinstance(read, ReadName) else by_fid.get(read.fid, b"")
        by = author or Author()
        lines.setdefault(path, Stale(path, _change(read), by.user, by.device))
    return list(lines.values())


def has_changed(found: Version, tree: CachedTree) -> bool:
    then = found.object
    now = tree.object(ROOT) if found.place == TOP else tree.at(found.place)
    if then is None or now is None or then.kind is not now.kind:
        return then is not now
    if then.kind is Kind.DIRECTORY:
        return bool(found.listing) and found.listing != fingerprint_of(tree, now.fid)
    if then.kind is Kind.FILE and then.mtime_ns != now.mtime_ns:
        return True
    return (then.content, then.target, then.mode) != (now.content, now.target, now.mode)


def _change(read: Read) -> str:
    if isinstance(read, ReadName):
        return "it was replaced or removed" if read.fid else "it was absent, and now exists"
    if isinstance(read, ReadListing):
        return "its list of names changed"
    if isinstance(read, ReadContent):
        return "its content changed"
    return _ATTRIBUTES.get(read.attribute, "its attributes changed")


def _first_link(obj: Object | None) -> Place | None:
    return obj.links[0] if obj and obj.links else None


def _path(place: Place, place_of: Callable[[Fid], Place | None]) -> bytes:
    names: dict[Fid, bytes] = {}
    fid = place.directory
    while fid != ROOT and fid not in names and (above := place_of(fid)):
        names[fid], fid = above.name, above.directory
    return b"/".join([*reversed(names.values()), place.name])
