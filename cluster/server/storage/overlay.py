"""Changes to a replica's rows that nobody else can see yet."""

from bisect import bisect_left, insort
from collections.abc import Iterator

from cluster.server.storage.tables import Row, layered
from cluster.volume.rows import Rows, digest_of, row_hash

Images = dict[bytes, bytes | None]
"""The values of some rows, with None for those that are absent."""


class Overlay:
    """Implements `Rows`, and keeps the before-image of each row that is put."""

    def __init__(self, base: Rows, digest: bytes) -> None:
        self.written: Images = {}
        self._base = base
        self._read: Images = {}
        self._order: list[bytes] = []
        self._before: Images = {}
        self._total = int.from_bytes(digest)

    def get(self, key: bytes) -> bytes | None:
        if key in self.written:
            return self.written[key]
        if key not in self._read:
            self._read[key] = self._base.get(key)
        return self._read[key]

    def put(self, key: bytes, value: bytes | None) -> None:
        self._before.setdefault(key, self.get(key))
        self._set(key, value)

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[Row]:
        return layered(self._scan_written(prefix, after), self._base.scan(prefix, after))

    def digest(self) -> bytes:
        return digest_of(self._total + self._pending_hash())

    def take_before_images(self) -> Images:
        """Of the rows that really changed since the last call."""
        self._total += self._pending_hash()
        before, self._before = self._before, {}
        return {key: value for key, value in before.items() if value != self.written[key]}

    def roll_back(self, before: Images) -> None:
        """Takes back what `take_before_images` has just described."""
        for key, value in before.items():
            self.put(key, value)
        self.take_before_images()

    def hide(self, before: Images) -> None:
        """Keeps a change of the base out of sight. Give changes in the order they were made."""
        for key, value in before.items():
            if key not in self.written:
                self._set(key, value)

    def _set(self, key: bytes, value: bytes | None) -> None:
        if key not in self.written:
            insort(self._order, key)
            self._read.pop(key, None)
        self.written[key] = value

    def _pending_hash(self) -> int:
        return sum(
            row_hash(key, self.written[key]) - row_hash(key, before)
            for key, before in self._before.items()
        )

    def _scan_written(self, prefix: bytes, after: bytes) -> Iterator[tuple[bytes, bytes | None]]:
        key = max(prefix, after + b"\0")
        while (index := bisect_left(self._order, key)) < len(self._order):
            key = self._order[index]
            if not key.startswith(prefix):
                return
            yield key, self.written[key]
            key += b"\0"
