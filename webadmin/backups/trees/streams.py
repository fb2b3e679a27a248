"""Bytes of any length, into a replica's chunks and out again."""

import io
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from cluster.content import index
from cluster.content.chunking import MAX_CHUNK_BYTES, chunk_id, cut
from cluster.content.compression import pack, unpack
from cluster.volume.objects import Content
from webadmin.backups.repository.errors import BackupError
from webadmin.maintenance.replicas import CHUNKS_PER_CALL, Replica

if TYPE_CHECKING:
    from _typeshed import SupportsRead, WriteableBuffer

_READ_BYTES = 4 * 1024 * 1024
_WAITING_BYTES = 16 * 1024 * 1024
_CHUNKS_PER_READ = 64


class Uploader:
    """A server keeps chunks that nothing needs for a day. Call `flush` at the end."""

    def __init__(self, replica: Replica, on_flush: Callable[[], None] = lambda: None) -> None:
        self._replica = replica
        self._on_flush = on_flush
        self._waiting: dict[bytes, bytes] = {}
        self._waiting_bytes = 0

    def add(self, source: "SupportsRead[bytes]") -> Content:
        builder = index.Builder(self._keep)
        data = b""
        while True:
            data += (more := source.read(_READ_BYTES))
            offset = 0
            for size in cut(data)[: -1 if more else None]:
                piece = data[offset : offset + size]
                self._keep(name := chunk_id(piece), piece)
                builder.add(name, size)
                offset += size
            if not more:
                return builder.finish()
            data = data[offset:]

    def flush(self) -> None:
        self._on_flush()
        waiting, self._waiting, self._waiting_bytes = self._waiting, {}, 0
        lacking = self._replica.lacking(list(waiting))
        self._replica.upload((chunk, pack(waiting[chunk])) for chunk in lacking)

    def _keep(self, chunk: bytes, data: bytes) -> None:
        self._waiting[chunk] = data
        self._waiting_bytes += len(data)
        if len(self._waiting) == CHUNKS_PER_CALL or self._waiting_bytes >= _WAITING_BYTES:
            self.flush()


def open_upload(replica: Replica, content: Content) -> "io.BufferedReader":
    return io.BufferedReader(_Pieces(_download(replica, content)))


def _download(replica: Replica, content: Content) -> Iterator[bytes]:
    def read(chunks: list[bytes]) -> list[bytes]:
        found = replica.download(list(set(chunks)))
        if any(chunk not in found for chunk in chunks):
            raise BackupError("The servers no longer have the upload: send the file again.")
        return [unpack(found[chunk], MAX_CHUNK_BYTES) for chunk in chunks]

    leaves = (e.chunk for e in index.walk(content, lambda chunk: read([chunk])[0]) if not e.depth)
    while batch := list(islice(leaves, _CHUNKS_PER_READ)):
        yield from read(batch)


class _Pieces(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")
        self._offset = 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._offset

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        self._rest = self._rest or memoryview(next(self._pieces, b""))
        size = min(len(view), len(self._rest))
        view[:size], self._rest = self._rest[:size], self._rest[size:]
        self._offset += size
        return size
