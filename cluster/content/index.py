"""A file's list of chunks, itself stored as chunks.

The list is a tree whose nodes end where a child's hash says so. An edit therefore changes one
path from a leaf to the root, and equal bytes give an equal root however they were written. A file
of one chunk has no node at all.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from cluster.content.chunking import CHUNK_ID_BYTES, MAX_CHUNK_BYTES, chunk_id, cut
from cluster.content.compression import DamagedChunk
from cluster.volume.objects import EMPTY, Content

_SIZE_BYTES = 6
_LINE_BYTES = CHUNK_ID_BYTES + _SIZE_BYTES
_MIN_CHILDREN = 16
_MAX_CHILDREN = 256
_BOUNDARY_MASK = 31

ReadNode = Callable[[bytes], bytes | None]
"""Gives a chunk's bytes, or None if it is absent."""


class Extent(NamedTuple):
    """A chunk and the part of the file that it covers. At depth 0 it holds the bytes themselves."""

    chunk: bytes
    offset: int
    size: int
    depth: int


class Builder:
    """Builds the tree as leaves arrive, handing each finished node to `keep(chunk, data)`."""

    def __init__(self, keep: Callable[[bytes, bytes], None]) -> None:
        self._keep = keep
        self._levels: list[list[tuple[bytes, int]]] = []

    def add(self, chunk: bytes, size: int, depth: int = 0) -> None:
        if depth == len(self._levels):
            self._levels.append([])
        level = self._levels[depth]
        level.append((chunk, size))
        at_boundary = len(level) >= _MIN_CHILDREN and not chunk[-1] & _BOUNDARY_MASK
        if at_boundary or len(level) == _MAX_CHILDREN:
            self._close(depth)

    def finish(self) -> Content:
        # Closing a level may add another, which this loop then reaches too.
        for depth, level in enumerate(self._levels):
            if depth == len(self._levels) - 1 and len(level) == 1:
                return Content(level[0][1], level[0][0], depth)
            if level:
                self._close(depth)
        return EMPTY

    def _close(self, depth: int) -> None:
        level = self._levels[depth]
        node = b"".join(chunk + size.to_bytes(_SIZE_BYTES) for chunk, size in level)
        covered = sum(size for _, size in level)
        level.clear()
        name = chunk_id(node)
        self._keep(name, node)
        self.add(name, covered, depth + 1)


def split(data: bytes) -> tuple[Content, dict[bytes, bytes]]:
    """The content of bytes that fit in memory, and all of its chunks."""
    chunks: dict[bytes, bytes] = {}
    builder = Builder(chunks.__setitem__)
    offset = 0
    for size in cut(data):
        piece = data[offset : offset + size]
        name = chunk_id(piece)
        chunks[name] = piece
        builder.add(name, size)
        offset += size
    return builder.finish(), chunks


def root_of(content: Content) -> Extent:
    return Extent(content.root, 0, content.size, content.depth)


def children(parent: Extent, node: bytes) -> list[Extent]:
    if not node or len(node) % _LINE_BYTES or len(node) > _MAX_CHILDREN * _LINE_BYTES:
        raise DamagedChunk(f"chunk {parent.chunk.hex()[:16]} is no list of chunks")
    extents = []
    offset = parent.offset
    for start in range(0, len(node), _LINE_BYTES):
        size = int.from_bytes(node[start + CHUNK_ID_BYTES : start + _LINE_BYTES])
        if size == 0 or (parent.depth == 1 and size > MAX_CHUNK_BYTES):
            raise DamagedChunk(f"chunk {parent.chunk.hex()[:16]} lists an impossible size")
        extents.append(Extent(node[start : start + CHUNK_ID_BYTES], offset, size, parent.depth - 1))
        offset += size
    if offset != parent.offset + parent.size:
        raise DamagedChunk(f"chunk {parent.chunk.hex()[:16]} does not add up to its size")
    return extents


def walk(
    content: Content, read: ReadNode, start: int = 0, end: int | None = None
) -> Iterator[Extent]:
    """The extents that overlap a range, in file order and parents first.

    A node is read only after it was yielded. If `read` gives None, all beneath it is passed over.
    """
    end = content.size if end is None else end
    stack = [root_of(content)]
    while stack:
        extent = stack.pop()
        if max(start, extent.offset) < min(end, extent.offset + extent.size):
            yield extent
            if extent.depth and (node := read(extent.chunk)) is not None:
                stack += reversed(children(extent, node))


def distinct(content: Content, read: ReadNode) -> Iterator[Extent]:
    """Like `walk`, but a repeated part comes once, so that a terabyte of zeros takes no time."""
    met: set[tuple[bytes, int, int]] = set()
    stack = [root_of(content)] if content.size else []
    while stack:
        extent = stack.pop()
        identity = extent.chunk, extent.size, extent.depth
        if identity not in met:
            met.add(identity)
            yield extent
            if extent.depth and (node := read(extent.chunk)) is not None:
                stack += reversed(children(extent, node))


def extent_at(content: Content, depth: int, offset: int, read: ReadNode) -> Extent | None:
    """The chunk at `depth` that covers `offset`."""
    return next((e for e in walk(content, read, offset, offset + 1) if e.depth == depth), None)
