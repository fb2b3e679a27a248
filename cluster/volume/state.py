"""A replica's whole state, typed, on top of its rows."""

from collections.abc import Iterator

from msgspec import msgpack

from cluster.volume import keys, snapshots
from cluster.volume.acl import Acl
from cluster.volume.ids import Fid, StoreId, sequence_of, writer_of
from cluster.volume.objects import (
    EMPTY,
    Content,
    Entry,
    Object,
    Past,
    Place,
    Snapshot,
    Trace,
    root_directory,
)
from cluster.volume.rows import Rows

_encode = msgpack.Encoder().encode
decode_object = msgpack.Decoder(Object).decode
decode_entry = msgpack.Decoder(Entry).decode
decode_trace = msgpack.Decoder(Trace).decode
decode_past = msgpack.Decoder(Past).decode

# The applied set is a bitmap, in rows of this many records. Unlike ranges, it stays small
# when log optimisation leaves gaps in a writer's sequence.
_IDS_PER_ROW = 512


class State:
    """Implements `Tree`. It keeps nothing itself, so the rows may change beneath it."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    def found(self, acl: Acl) -> None:
        """Makes the empty volume from which every replica starts."""
        self.put_object(root_directory(acl))

    def object(self, fid: Fid) -> Object | None:
        value = self.rows.get(keys.OBJECT + fid)
        return decode_object(value) if value else None

    def entry(self, place: Place) -> Entry | None:
        value = self.rows.get(keys.entry_key(place))
        return decode_entry(value) if value else None

    def entries(self, directory: Fid, after: bytes = b"") -> Iterator[tuple[bytes, Entry]]:
        prefix = keys.ENTRY + directory
        for key, value in self.rows.scan(prefix, prefix + after):
            yield key[len(prefix) :], decode_entry(value)

    def trace(self, fid: Fid) -> Trace | None:
        value = self.rows.get(keys.TRACE + fid)
        return decode_trace(value) if value else None

    def history(self, place: Place) -> Iterator[Past]:
        return (past for _, past in self.history_page(place, b""))

    def history_page(self, place: Place, after: bytes) -> Iterator[tuple[bytes, Past]]:
        """Oldest first, with a cursor for each. An empty name stands for every name."""
        prefix = keys.HISTORY + place.directory + (place.name + b"\0" if place.name else b"")
        return ((key, decode_past(value)) for key, value in self.rows.scan(prefix, after))

    def conflicts(self, after: Place | None = None) -> Iterator[Place]:
        start = keys.CONFLICT + after.directory + after.name if after else b""
        return (keys.place_in(key) for key, _ in self.rows.scan(keys.CONFLICT, start))

    def snapshots(self) -> tuple[Snapshot, ...]:
        return snapshots.catalogue(self.rows).snapshots

    def at(self, snapshot: Snapshot) -> "State":
        return State(snapshots.SnapshotRows(self.rows, snapshot))

    def used_bytes(self) -> int:
        """The sizes of all files, which is what a quota limits."""
        return int.from_bytes(self.rows.get(keys.USAGE) or b"")

    def has_applied(self, store_id: StoreId) -> bool:
        key, bit = _applied_position(store_id)
        return bool(int.from_bytes(self.rows.get(key) or b"") & bit)

    def owner_of(self, writer: bytes) -> str | None:
        """The device that first used a writer id. No other may use it."""
        value = self.rows.get(keys.WRITER + writer)
        return None if value is None else value[1:].decode()

    def put_object(self, obj: Object) -> None:
        if obj.content.size or obj.content_version:
            self._account(obj.fid, obj.content.size)
        self._put(keys.OBJECT + obj.fid, _encode(obj))

    def drop_object(self, fid: Fid) -> None:
        self._account(fid, 0)
        self._put(keys.OBJECT + fid, None)

    def put_entry(self, place: Place, entry: Entry | None) -> None:
        key = keys.entry_key(place)
        before = self.entry(place)
        if bool(before and before.conflict) != bool(entry and entry.conflict):
            self.rows.put(keys.CONFLICT + key[1:], b"\1" if entry and entry.conflict else None)
        self._put(key, _encode(entry) if entry else None)

    def put_trace(self, fid: Fid, trace: Trace | None) -> None:
        self._put(keys.TRACE + fid, _encode(trace) if trace else None)

    def remember(self, past: Past, by: StoreId) -> None:
        place = past.place
        when = max(past.admitted_ns, 0).to_bytes(8)
        key = b"".join((keys.HISTORY, place.directory, place.name, b"\0", when, by))
        self.rows.put(key + past.object.fid, _encode(past))

    def mark_applied(self, store_id: StoreId, device: str) -> None:
        key, bit = _applied_position(store_id)
        bits = int.from_bytes(self.rows.get(key) or b"")
        if not bits and self.owner_of(writer_of(store_id)) is None:
            self._put(keys.WRITER + writer_of(store_id), b"\1" + device.encode())
        bits |= bit
        self._put(key, bits.to_bytes((bits.bit_length() + 7) // 8))

    def _account(self, fid: Fid, size: int) -> None:
        before = self.object(fid)
        if growth := size - (before.content.size if before else 0):
            self._put(keys.USAGE, (self.used_bytes() + growth).to_bytes(12))

    def _put(self, key: bytes, value: bytes | None) -> None:
        if self.rows.get(keys.SNAPSHOTS) and (taken := self.snapshots()):
            snapshots.preserve(self.rows, key, taken[-1].generation)
        self.rows.put(key, value)


def content_held(key: bytes, value: bytes | None) -> tuple[Content, bool]:
    """The content that a row keeps alive, and whether every replica is sure to have it.

    The base of a conflict is only what a laptop once saw, and may have expired long since.
    """
    kind = key[:1]
    if not value:
        return EMPTY, True
    if kind == keys.FROZEN:
        return content_held(snapshots.original_key(key), value)
    if kind == keys.OBJECT:
        return decode_object(value).content, True
    if kind == keys.HISTORY:
        return decode_past(value).object.content, True
    if kind == keys.TRACE and (remains := decode_trace(value).remains):
        return remains.content, True
    if kind == keys.ENTRY and (conflict := decode_entry(value).conflict) and conflict.base:
        return conflict.base, False
    if kind == keys.PROPOSED:
        return msgpack.decode(value, type=Content), True
    return EMPTY, True


def _applied_position(store_id: StoreId) -> tuple[bytes, int]:
    row, bit = divmod(sequence_of(store_id), _IDS_PER_ROW)
    return keys.APPLIED + writer_of(store_id) + row.to_bytes(3), 1 << bit
