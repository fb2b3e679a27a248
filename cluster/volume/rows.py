"""The ordered map beneath a replica's state.

Undo, the digest, change lists and state transfer all work on these rows, and so need to know
nothing of the rules.
"""

from collections.abc import Iterator
from hashlib import blake2b
from typing import Protocol

DIGEST_BYTES = 16


class Rows(Protocol):
    def get(self, key: bytes) -> bytes | None: ...
    def put(self, key: bytes, value: bytes | None) -> None:
        """None deletes the row."""

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """Rows whose keys start with `prefix` and sort after `after`, in order of key."""

    def digest(self) -> bytes:
        """`digest_of` the sum of `row_hash` over all rows."""


def row_hash(key: bytes, value: bytes | None) -> int:
    """A row's share of the digest. Shares are added, so a change costs two hashes."""
    if value is None:
        return 0
    hashed = blake2b(len(key).to_bytes(2) + key + value, digest_size=DIGEST_BYTES)
    return int.from_bytes(hashed.digest())


def digest_of(total: int) -> bytes:
    return (total % (1 << 8 * DIGEST_BYTES)).to_bytes(DIGEST_BYTES)


class MemoryRows:
    def __init__(self) -> None:
        self._rows: dict[bytes, bytes] = {}

    def get(self, key: bytes) -> bytes | None:
        return self._rows.get(key)

    def put(self, key: bytes, value: bytes | None) -> None:
        if value is None:
            self._rows.pop(key, None)
        else:
            self._rows[key] = value

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        rows = self._rows.items()
        return iter(sorted(row for row in rows if row[0].startswith(prefix) and row[0] > after))

    def digest(self) -> bytes:
        return digest_of(sum(row_hash(*row) for row in self._rows.items()))
