"""What must hold of every replica's tree. Scrubbing and the simulator both ask."""

from collections.abc import Iterator

from cluster.volume import keys
from cluster.volume.ids import ROOT
from cluster.volume.objects import Entry, Kind, Object, Place
from cluster.volume.state import State, decode_entry, decode_object


def faults(state: State) -> Iterator[str]:
    if state.object(ROOT) is None:
        yield "the root directory is missing"
    used_bytes = 0
    for key, value in state.rows.scan(b""):
        yield from row_faults(state, key, value)
        if key[:1] == keys.OBJECT:
            used_bytes += decode_object(value).content.size
    if used_bytes != state.used_bytes():
        yield f"files hold {used_bytes} bytes, but {state.used_bytes()} are counted"


def row_faults(state: State, key: bytes, value: bytes) -> Iterator[str]:
    """Judges one row, so that a volume in use can be checked a slice at a time."""
    match key[:1]:
        case keys.OBJECT:
            found = _object_faults(state, decode_object(value))
            yield from (f"object {key[1:].hex()} {fault}" for fault in found)
        case keys.ENTRY:
            found = _entry_faults(state, keys.place_in(key), decode_entry(value))
            yield from (f"entry {keys.place_in(key).name!r} {fault}" for fault in found)
        case keys.CONFLICT:
            entry = state.entry(keys.place_in(key))
            if entry is None or entry.conflict is None:
                yield f"{keys.place_in(key).name!r} is listed as a conflict but is none"


def _object_faults(state: State, obj: Object) -> Iterator[str]:
    if obj.kind is Kind.DIRECTORY:
        children = (state.object(f) for _, e in state.entries(obj.fid) for f in e.contenders)
        count = sum(child is not None and child.kind is Kind.DIRECTORY for child in children)
        if count != obj.subdirectories:
            yield "miscounts its subdirectories"
    if obj.fid == ROOT:
        return
    if not obj.links or len(set(obj.links)) != len(obj.links):
        yield "has no name, or one name twice"
    for place in obj.links:
        entry = state.entry(place)
        if entry is None or obj.fid not in entry.contenders:
            yield f"claims the name {place.name!r}, which does not name it"
    trace = state.trace(obj.fid)
    if trace and (trace.remains or trace.alias):
        yield "is both alive and removed"
    if obj.kind is Kind.DIRECTORY:
        if len(obj.links) > 1:
            yield "is a directory with several names"
        passed = set()
        above: Object | None = obj
        while above and above.links and above.fid != ROOT and above.fid not in passed:
            passed.add(above.fid)
            above = state.object(above.links[0].directory)
        if above is None or above.fid != ROOT:
            yield "cannot be reached from the root"


def _entry_faults(state: State, place: Place, entry: Entry) -> Iterator[str]:
    directory = state.object(place.directory)
    if directory is None or directory.kind is not Kind.DIRECTORY:
        yield "is in no directory"
    if len(set(entry.contenders)) != len(entry.contenders):
        yield "names one object twice"
    for fid in entry.contenders:
        obj = state.object(fid)
        if obj is None or place not in obj.links:
            yield "names an object that is missing, or that does not claim it"
    if any(rival.known_as not in entry.contenders for rival in entry.rivals):
        yield "shows a rival under a foreign fid"
    if entry.conflict and not state.rows.get(keys.CONFLICT + place.directory + place.name):
        yield "is in conflict but not listed"
