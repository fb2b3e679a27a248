"""Snapshots, by copying a row before its first change after each one.

The copy is keyed by the row's key and the newest snapshot's generation. A snapshot therefore
reads the first copy made at or after its own generation or, if there is none, the live row.
"""

from collections.abc import Iterator
from heapq import merge
from itertools import groupby

from msgspec import msgpack

from cluster.volume import keys
from cluster.volume.objects import Snapshot, Value
from cluster.volume.rows import Rows

FROZEN_KINDS = (keys.OBJECT, keys.ENTRY, keys.TRACE, keys.APPLIED, keys.WRITER, keys.USAGE)
"""Enough to restore a volume so that laptops' unsent work still fits."""

_SUFFIX_BYTES = 5
_ABSENT = b""


class Catalogue(Value, frozen=True):
    last_generation: int = 0
    snapshots: tuple[Snapshot, ...] = ()


_decode = msgpack.Decoder(Catalogue).decode


def catalogue(rows: Rows) -> Catalogue:
    value = rows.get(keys.SNAPSHOTS)
    return _decode(value) if value else Catalogue()


def take(rows: Rows, name: str, time_ns: int) -> None:
    known = catalogue(rows)
    if all(snapshot.name != name for snapshot in known.snapshots):
        taken = Snapshot(name, known.last_generation + 1, time_ns, rows.digest())
        updated = Catalogue(taken.generation, (*known.snapshots, taken))
        rows.put(keys.SNAPSHOTS, msgpack.encode(updated))


def drop(rows: Rows, name: str) -> None:
    known = catalogue(rows)
    kept = tuple(snapshot for snapshot in known.snapshots if snapshot.name != name)
    rows.put(keys.SNAPSHOTS, msgpack.encode(Catalogue(known.last_generation, kept)))


def preserve(rows: Rows, key: bytes, generation: int) -> None:
    """Call before a row changes, with the newest snapshot's generation."""
    # A copy made for a snapshot since dropped may have a higher generation, and serves as well.
    if _first_copy(rows, key, generation) is None:
        rows.put(_copies_of(key) + generation.to_bytes(4), rows.get(key) or _ABSENT)


def original_key(frozen_key: bytes) -> bytes:
    return frozen_key[1:-_SUFFIX_BYTES]


def is_needed(rows: Rows, frozen_key: bytes) -> bool:
    """Whether some snapshot still reads this copy."""
    generation = _generation_in(frozen_key)
    older = [s.generation for s in catalogue(rows).snapshots if s.generation <= generation]
    if not older:
        return False
    first = _first_copy(rows, original_key(frozen_key), older[-1])
    return first is not None and first[0] == frozen_key


class SnapshotRows:
    """The rows as they were when a snapshot was taken."""

    def __init__(self, rows: Rows, snapshot: Snapshot) -> None:
        self._rows = rows
        self._snapshot = snapshot

    def get(self, key: bytes) -> bytes | None:
        if key[:1] not in FROZEN_KINDS:
            return None
        copy = _first_copy(self._rows, key, self._snapshot.generation)
        return self._rows.get(key) if copy is None else copy[1] or None

    def put(self, key: bytes, value: bytes | None) -> None:
        raise TypeError("a snapshot cannot be changed")

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        for kind in sorted(FROZEN_KINDS):
            if kind.startswith(prefix[:1]):
                yield from self._scan_kind(prefix or kind, after)

    def digest(self) -> bytes:
        return self._snapshot.seal

    def _scan_kind(self, prefix: bytes, after: bytes) -> Iterator[tuple[bytes, bytes]]:
        copies = (
            (original_key(key), 0, _generation_in(key), value)
            for key, value in self._rows.scan(keys.FROZEN + prefix, keys.FROZEN + after)
            if _generation_in(key) >= self._snapshot.generation and original_key(key) > after
        )
        live = ((key, 1, 0, value) for key, value in self._rows.scan(prefix, after))
        for key, versions in groupby(merge(copies, live), key=lambda row: row[0]):
            if value := next(versions)[3]:
                yield key, value


def _copies_of(key: bytes) -> bytes:
    # Names hold no NUL, so copies sort in the order of their originals.
    return keys.FROZEN + key + b"\0"


def _generation_in(frozen_key: bytes) -> int:
    return int.from_bytes(frozen_key[-4:])


def _first_copy(rows: Rows, key: bytes, generation: int) -> tuple[bytes, bytes] | None:
    prefix = _copies_of(key)
    return next(rows.scan(prefix, prefix + (generation - 1).to_bytes(4)), None)
