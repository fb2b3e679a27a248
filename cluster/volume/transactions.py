"""The rule for transactions: judging a read set, and applying the writes together."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Protocol

from cluster.volume.ids import Fid
from cluster.volume.objects import ConflictKind, Object, Place, is_veiled
from cluster.volume.reads import Read, ReadAttribute, ReadContent, ReadListing, ReadName, subject_of
from cluster.volume.records import Create, Origin, Transaction, destinations, sightings
from cluster.volume.rules import Outcome, apply
from cluster.volume.rules.edit import Edit
from cluster.volume.rules.entries import report
from cluster.volume.state import State
from cluster.volume.view import Binding, View, listing_fingerprint

_MAX_REPORTS = 100


class Viewer(Protocol):
    def object(self, fid: Fid) -> Object | None: ...
    def binding(self, place: Place) -> Binding | None: ...
    def listing(self, directory: Fid) -> Iterator[tuple[bytes, Binding]]: ...


def holds(view: Viewer, read: Read) -> bool:
    """Whether reading again would give the same."""
    if isinstance(read, ReadName):
        binding = view.binding(read.place)
        if binding is None:
            return read.fid is None and view.object(read.place.directory) is not None
        return binding.object.fid == read.fid
    if (obj := view.object(read.fid)) is None:
        return False
    match read:
        case ReadListing():
            names = ((name, binding.object.fid) for name, binding in view.listing(read.fid))
            return listing_fingerprint(names) == read.fingerprint
        case ReadContent() if is_veiled(read.content):
            return obj.content_version == read.version
        case ReadContent():
            return obj.content == read.content
        case ReadAttribute():
            return ReadAttribute.of(obj, read.attribute) == read


def apply_transaction(state: State, transaction: Transaction, origin: Origin) -> Outcome:
    """It was certified, so its writes apply. If they no longer follow from its reads, says so."""
    view = View(state, origin.device)
    stale = [read for read in transaction.reads if not holds(view, read)]
    edit = Edit(state, transaction, origin)
    for write in transaction.writes:
        if not state.has_applied(write.id):
            state.mark_applied(write.id, origin.device)
            if not apply(state, write, origin).plain:
                edit.surprise()
    if stale or not edit.outcome.plain:
        for place in islice(_suspects(state, transaction, stale), _MAX_REPORTS):
            report(edit, place, ConflictKind.STALE)
    return edit.finish()


def _suspects(state: State, transaction: Transaction, stale: list[Read]) -> list[Place]:
    """A report needs a name: the outputs', or else the changed inputs', or else a directory's."""

    def names_of(fids: Iterable[Fid]) -> list[Place]:
        return [place for fid in fids if (obj := state.object(fid)) for place in obj.links]

    writes = transaction.writes
    touched = [place for write in writes for place in destinations(write)]
    touched += (seen.place for write in writes for seen in sightings(write))
    outputs = touched + names_of(write.fid for write in writes if isinstance(write, Create))
    outputs += names_of(seen.fid for write in writes for seen in sightings(write))
    inputs = [read.place for read in stale if isinstance(read, ReadName)]
    inputs += names_of(map(subject_of, stale))
    for places in outputs, inputs, names_of(place.directory for place in touched):
        if named := [place for place in dict.fromkeys(places) if state.entry(place)]:
            return named
    return []
