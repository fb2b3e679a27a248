"""Names for objects and changes. Clients make both, so neither needs a server."""

from hashlib import blake2b
from typing import NewType

Fid = NewType("Fid", bytes)
"""Names an object within its volume: a writer id and a counter."""

StoreId = NewType("StoreId", bytes)
"""Names a record, and the version that the record made: a writer id and a sequence number."""

WRITER_BYTES = 8
ID_BYTES = 12

ROOT = Fid(bytes(ID_BYTES))
NO_VERSION = StoreId(b"")


class Writer:
    """The source of one run's ids in one volume.

    `name` must be random and new at each start, so that a cloned or restored laptop never
    repeats an id.
    """

    def __init__(self, name: bytes) -> None:
        self.name = name
        self._records = 0
        self._objects = 0

    def store_id(self) -> StoreId:
        self._records += 1
        return StoreId(self.name + self._records.to_bytes(4))

    def fid(self) -> Fid:
        self._objects += 1
        return Fid(self.name + self._objects.to_bytes(4))


def writer_of(store_id: StoreId) -> bytes:
    return store_id[:WRITER_BYTES]


def sequence_of(store_id: StoreId) -> int:
    return int.from_bytes(store_id[WRITER_BYTES:])


def derived_fid(store_id: StoreId, index: int) -> Fid:
    """A fid for an object that the rules make themselves, the same on every replica."""
    return Fid(blake2b(store_id + index.to_bytes(4), digest_size=ID_BYTES).digest())
