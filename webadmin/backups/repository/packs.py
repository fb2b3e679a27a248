"""Chunks, gathered into files of a size that suits any target."""

import re
import secrets
from collections import OrderedDict
from collections.abc import Container, Iterator
from contextlib import suppress
from typing import NamedTuple

from msgspec import msgpack

from cluster.content.chunking import MAX_CHUNK_BYTES, chunk_id
from cluster.content.compression import DamagedChunk, unpack, unpack_verified
from webadmin.backups.repository.cipher import Cipher
from webadmin.backups.repository.errors import Damaged
from webadmin.backups.repository.scratch import scratch_database
from webadmin.backups.repository.store import Store

PACK_BYTES = 16 * 1024 * 1024
IS_ID = re.compile(r"[0-9a-f]{32}").fullmatch

LENGTH_BYTES = 4
_LABEL = "chunk"
_BLOCK_BYTES = 1024 * 1024
_CACHED_BLOCKS = 32
_SCHEMA = """
CREATE TABLE slots (chunk, offset, size, pack, PRIMARY KEY (chunk, pack)) WITHOUT ROWID;
CREATE INDEX slots_by_pack ON slots (pack, offset);
"""


class Slot(NamedTuple):
    chunk: bytes
    offset: int
    size: int


def new_id() -> str:
    return secrets.token_hex(16)


class Packs:
    """Reads every index when it is made. Jobs that ran side by side may each have kept a chunk."""

    def __init__(self, store: Store, cipher: Cipher) -> None:
        self.bytes_written = 0
        self._store = store
        self._cipher = cipher
        self._db = scratch_database(_SCHEMA)
        self._blocks: OrderedDict[tuple[str, int], bytes] = OrderedDict()
        self._open: dict[bytes, bytes] = {}
        self._open_bytes = 0
        self.sizes = {pack: size for pack, size in store.sizes("packs").items() if IS_ID(pack)}
        self.unindexed: set[str] = set()
        for pack, size in self.sizes.items():
            self._enter(pack, [s for s in self._load_index(pack) if s.offset + s.size <= size])

    def has(self, chunk: bytes) -> bool:
        return chunk in self._open or bool(self._copies(chunk))

    def put(self, chunk: bytes, packed: bytes) -> None:
        """It is stored only by `flush`, or once its pack is full."""
        if not self.has(chunk):
            self._append(chunk, self._cipher.seal(packed, _LABEL))

    def get(self, chunk: bytes) -> tuple[bytes, bytes]:
        """Its packed form and its bytes, verified."""
        if found := self._sound_copy(chunk):
            return found
        state = "damaged" if self._copies(chunk) else "missing"
        raise Damaged(f"chunk {chunk.hex()[:16]} is {state}.")

    def in_stored_order(self, chunks: list[bytes]) -> list[bytes]:
        return sorted(chunks, key=self._copies)

    def flush(self) -> None:
        if not self._open:
            return
        pack, body, slots = new_id(), bytearray(), []
        for chunk, sealed in self._open.items():
            body += len(sealed).to_bytes(LENGTH_BYTES)
            slots.append(Slot(chunk, len(body), len(sealed)))
            body += sealed
        self._store.write(f"packs/{pack}", bytes(body))
        self.bytes_written += len(body)
        self._open, self._open_bytes = {}, 0
        self.sizes[pack] = len(body)
        self._enter(pack, slots)
        self.write_index(pack)

    def slots(self, pack: str) -> list[Slot]:
        sql = "SELECT chunk, offset, size FROM slots WHERE pack = ? ORDER BY offset"
        return [Slot(*row) for row in self._db.execute(sql, (pack,))]

    def write_index(self, pack: str) -> None:
        name = f"indexes/{pack}"
        sealed = self._cipher.seal(msgpack.encode(self.slots(pack)), name)
        self._store.write(name, sealed)
        self.bytes_written += len(sealed)

    def disown(self, chunk: bytes) -> None:
        """Forgets a damaged chunk, so that the next backup to need it stores it afresh."""
        copies = self._copies(chunk)
        self._db.execute("DELETE FROM slots WHERE chunk = ?", (chunk,))
        for pack, _, _ in copies:
            self.write_index(pack)

    def rescue(self, chunk: bytes, doomed: Container[str]) -> None:
        """Copies a chunk to the open pack, unless one that is to stay has it."""
        if chunk not in self._open and not self._sound_copy(chunk, doomed):
            self._append(chunk, self._cipher.seal(self.get(chunk)[0], _LABEL))

    def delete(self, pack: str) -> None:
        self._store.delete(f"packs/{pack}")
        self._store.delete(f"indexes/{pack}")
        self._db.execute("DELETE FROM slots WHERE pack = ?", (pack,))
        del self.sizes[pack]

    def count_copies(self, chunk: bytes) -> int:
        return len(self._copies(chunk))

    def close(self) -> None:
        self._db.close()

    def _append(self, chunk: bytes, sealed: bytes) -> None:
        self._open[chunk] = sealed
        self._open_bytes += len(sealed)
        if self._open_bytes >= PACK_BYTES:
            self.flush()

    def _sound_copy(self, chunk: bytes, unless: Container[str] = ()) -> tuple[bytes, bytes] | None:
        for pack, offset, size in self._copies(chunk):
            with suppress(Damaged, DamagedChunk):
                if pack not in unless:
                    packed = self._cipher.open(self._read(pack, offset, size), _LABEL)
                    return packed, unpack_verified(chunk, packed)
        return None

    def _copies(self, chunk: bytes) -> list[tuple[str, int, int]]:
        sql = "SELECT pack, offset, size FROM slots WHERE chunk = ?"
        return self._db.execute(sql, (chunk,)).fetchall()

    def _enter(self, pack: str, slots: list[Slot]) -> None:
        self._db.executemany("REPLACE INTO slots VALUES (?, ?, ?, ?)", ((*s, pack) for s in slots))

    def _load_index(self, pack: str) -> list[Slot]:
        name = f"indexes/{pack}"
        try:
            return msgpack.decode(
                self._cipher.open(self._store.read(name) or b"", name), type=list[Slot]
            )
        except Damaged:
            self.unindexed.add(pack)
            return list(self._scan(self._store.read(f"packs/{pack}") or b""))

    def _scan(self, body: bytes) -> Iterator[Slot]:
        end = 0
        while (offset := end + LENGTH_BYTES) < len(body):
            end = offset + int.from_bytes(body[end:offset])
            with suppress(Damaged, DamagedChunk):
                data = unpack(self._cipher.open(body[offset:end], _LABEL), MAX_CHUNK_BYTES)
                yield Slot(chunk_id(data), offset, end - offset)

    def _read(self, pack: str, offset: int, size: int) -> bytes:
        """By blocks, since neighbours are wanted together and a request may cross an ocean."""
        parts = []
        for number in range(offset // _BLOCK_BYTES, (offset + size - 1) // _BLOCK_BYTES + 1):
            start = number * _BLOCK_BYTES
            block = self._blocks.pop((pack, number), None)
            block = block or self._store.read(f"packs/{pack}", start, _BLOCK_BYTES) or b""
            self._blocks[pack, number] = block
            if len(self._blocks) > _CACHED_BLOCKS:
                self._blocks.popitem(last=False)
            parts.append(block[max(offset - start, 0) : offset + size - start])
        return b"".join(parts)
