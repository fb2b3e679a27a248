"""The volume as one device sees it.

Devices differ only where there is a conflict: each goes on seeing the version that it wrote, with
that version's journals. Venus caches a view, and so needs to know nothing of rivals.
"""

from collections.abc import Iterator
from hashlib import blake2b

from msgspec import msgpack
from msgspec.structs import replace

from cluster.volume import keys
from cluster.volume.companions import companions_of, database_of
from cluster.volume.ids import ROOT, Fid, StoreId
from cluster.volume.objects import (
    Author,
    ConflictKind,
    Content,
    Entry,
    Kind,
    Object,
    Place,
    Rival,
    Value,
)
from cluster.volume.state import State, decode_entry, decode_trace


class Binding(Value, frozen=True):
    """What a name shows."""

    version: StoreId
    object: Object


class ConflictView(Value, frozen=True):
    place: Place
    path: bytes
    """From the top of the volume, with no leading slash."""
    kind: ConflictKind
    by: Author
    versions: tuple[Object, ...]
    """The holder first."""
    shown: int
    """Which of `versions` this device sees under the name."""
    base: Content | None = None

    @property
    def id(self) -> str:
        return blake2b(keys.entry_key(self.place), digest_size=6).hexdigest()


class View:
    def __init__(self, state: State, device: str) -> None:
        self._state = state
        self._device = device

    def object(self, fid: Fid) -> Object | None:
        obj = self._state.object(fid)
        if obj and obj.kind is Kind.FILE:
            for place in obj.links:
                own = _own_rival(self._state.entry(place), self._device)
                if own and own.known_as == fid != own.fid:
                    return replace(self._get(own.fid), fid=fid, links=obj.links)
        return obj

    def alias(self, fid: Fid) -> Fid | None:
        """The object into which a vanished one was merged."""
        alias = None
        while (trace := self._state.trace(alias or fid)) and trace.alias:
            alias = trace.alias
        return alias

    def binding(self, place: Place) -> Binding | None:
        entry = self._state.entry(place)
        return self._bind(place, entry) if entry else None

    def listing(self, directory: Fid, after: bytes = b"") -> Iterator[tuple[bytes, Binding]]:
        for name, entry in self._state.entries(directory, after):
            if binding := self._bind(Place(directory, name), entry):
                yield name, binding

    def conflict(self, place: Place) -> ConflictView | None:
        entry = self._state.entry(place)
        if entry is None or entry.conflict is None:
            return None
        own = _own_rival(entry, self._device)
        return ConflictView(
            place,
            self.path(place),
            entry.conflict.kind,
            entry.conflict.by,
            tuple(map(self._get, entry.contenders)),
            entry.contenders.index(own.fid) if own else 0,
            entry.conflict.base if entry.rivals else None,
        )

    def path(self, place: Place) -> bytes:
        names = [place.name]
        while place.directory != ROOT:
            place = self._get(place.directory).links[0]
            names.append(place.name)
        return b"/".join(reversed(names))

    def _bind(self, place: Place, entry: Entry) -> Binding | None:
        own = _own_rival(entry, self._device)
        fid = own.known_as if own else entry.fid
        database = self._state.entry(main) if (main := database_of(place)) else None
        if database and database.rivals and self._get(fid).kind is Kind.FILE:
            side = database.side_of(self._device)
            paired = [
                obj.fid
                for obj in map(self._get, entry.contenders)
                if obj.kind is Kind.FILE and database.side_of(obj.author.device) == side
            ]
            if not paired:
                return None
            if (own.fid if own else entry.fid) not in paired:
                fid = paired[0]
        alone = self._get(fid)
        # Most files have one name and no rival, and need no second look.
        plain = not entry.rivals and len(alone.links) == 1
        return Binding(entry.version, alone if plain else self.object(fid) or alone)

    def _get(self, fid: Fid) -> Object:
        obj = self._state.object(fid)
        assert obj is not None, f"the tree names {fid.hex()} but does not hold it"
        return obj


def ripples(key: bytes, before: bytes | None, after: bytes | None) -> list[bytes]:
    """The keys of everything that some device may see differently once this row has changed."""
    if key[:1] == keys.OBJECT:
        return [key]
    if key[:1] == keys.TRACE:
        merged = after and decode_trace(after).alias
        return [keys.object_key(keys.fid_in(key))] if merged else []
    if key[:1] != keys.ENTRY:
        return []
    rivals = [rival for value in (before, after) if value for rival in decode_entry(value).rivals]
    if not rivals:
        return [key]
    return [
        key,
        *(keys.object_key(rival.known_as) for rival in rivals),
        *map(keys.entry_key, companions_of(keys.place_in(key))),
    ]


def fingerprint(obj: Object) -> bytes:
    """Short enough to send for every object when a cache must be validated one by one."""
    return blake2b(msgpack.encode(obj), digest_size=8).digest()


def listing_fingerprint(names: Iterator[tuple[bytes, Fid]]) -> bytes:
    """Of a directory's names and their fids, in order of name."""
    hashed = blake2b(digest_size=8)
    for name, fid in names:
        hashed.update(fid + name + b"\0")
    return hashed.digest()


def _own_rival(entry: Entry | None, device: str) -> Rival | None:
    return next((r for r in entry.rivals if device in r.devices), None) if entry else None
