"""Directories, conflicts and history, a page at a time."""

from itertools import islice

from msgspec.structs import replace

from cluster.protocol import refusals
from cluster.protocol.caching import (
    MAX_PAGE_ROWS,
    ConflictPage,
    HistoryPage,
    ListConflicts,
    ListDirectories,
    ListDirectory,
    ListHistory,
    Listing,
)
from cluster.server.gate import Caller
from cluster.server.serving.bounds import require_at_most
from cluster.server.serving.callbacks import Callbacks
from cluster.server.serving.sight import PAGE_WEIGHT_BYTES, Sight, weight_of
from cluster.server.storage.replica import Replica
from cluster.volume import acl
from cluster.volume.ids import Fid
from cluster.volume.objects import Kind, Past, Place, Snapshot
from cluster.volume.state import State
from cluster.volume.view import Binding, ConflictView
from rpc2 import Refused


def snapshot_named(state: State, name: str) -> Snapshot:
    for snapshot in state.snapshots():
        if snapshot.name == name:
            return snapshot
    raise Refused(refusals.GONE, f"there is no snapshot named {name!r}")


def sight_of(state: State, caller: Caller, snapshot: str) -> Sight:
    if not snapshot:
        return Sight(state, caller)
    return Sight(state.at(snapshot_named(state, snapshot)), caller, present=state)


def absence(state: State, fid: Fid) -> Refused:
    if state.object(fid) or state.trace(fid):
        return Refused(refusals.GONE, "the server no longer has it")
    return Refused(refusals.BEHIND, "the server has not heard of it")


class Listings:
    def __init__(self, replica: Replica, callbacks: Callbacks) -> None:
        self._replica = replica
        self._callbacks = callbacks

    def directory(self, caller: Caller, request: ListDirectory) -> Listing:
        sight = sight_of(self._replica.state, caller, request.snapshot)
        listing, _ = self._list(sight, request.directory, request.after)
        if listing is None:
            raise absence(self._replica.state, request.directory)
        if not request.snapshot:
            self._callbacks.note_listed(caller.call.connection, request.directory)
        return listing

    def directories(self, caller: Caller, request: ListDirectories) -> tuple[Listing | None, ...]:
        require_at_most(len(request.directories), MAX_PAGE_ROWS, "directories")
        sight = Sight(self._replica.state, caller)
        listings: list[Listing | None] = []
        rows = total_bytes = 0
        for directory in request.directories:
            listing, weight_bytes = self._list(sight, directory, b"")
            rows += len(listing.entries) if listing else 0
            total_bytes += weight_bytes
            if listings and (rows > MAX_PAGE_ROWS or total_bytes > PAGE_WEIGHT_BYTES):
                break
            listings.append(listing)
            self._callbacks.note_listed(caller.call.connection, directory)
        return tuple(listings)

    def conflicts(self, caller: Caller, request: ListConflicts) -> ConflictPage:
        position, state = self._replica.position, self._replica.state
        sight = Sight(state, caller)
        found: list[ConflictView] = []
        weight_bytes = 0
        last: Place | None = None
        for count, place in enumerate(state.conflicts(request.after)):
            if count == MAX_PAGE_ROWS or weight_bytes >= PAGE_WEIGHT_BYTES:
                return ConflictPage(position, tuple(found), last)
            last = place
            if conflict := sight.conflict(place):
                found.append(conflict)
                weight_bytes += len(conflict.path) + sum(map(weight_of, conflict.versions))
        return ConflictPage(position, tuple(found))

    def history(self, caller: Caller, request: ListHistory) -> HistoryPage:
        sight = Sight(self._replica.state, caller)
        if not sight.may(request.place.directory, acl.LOOKUP):
            return HistoryPage()
        versions: list[Past] = []
        weight_bytes = 0
        cursor = b""
        for key, past in sight.state.history_page(request.place, request.cursor):
            if len(versions) == MAX_PAGE_ROWS or weight_bytes >= PAGE_WEIGHT_BYTES:
                return HistoryPage(tuple(versions), cursor)
            versions.append(sight.past(past))
            weight_bytes += weight_of(past.object)
            cursor = key
        return HistoryPage(tuple(versions))

    def _list(self, sight: Sight, fid: Fid, after: bytes) -> tuple[Listing | None, int]:
        directory = sight.object(fid)
        if directory is None or directory.kind is not Kind.DIRECTORY:
            return None, 0
        entries: list[tuple[bytes, Binding]] = []
        weight_bytes = weight_of(directory)
        more = False
        for name, binding in islice(sight.listing(fid, after), MAX_PAGE_ROWS + 1):
            if more := len(entries) == MAX_PAGE_ROWS or weight_bytes >= PAGE_WEIGHT_BYTES:
                break
            weight_bytes += weight_of(binding.object)
            if binding.object.links == (Place(fid, name),):
                binding = Binding(binding.version, replace(binding.object, links=()))
            entries.append((name, binding))
        return Listing(self._replica.position, directory, tuple(entries), more), weight_bytes
