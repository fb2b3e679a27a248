"""Reading and keeping file content, which all volumes share in one chunk store."""

import logging
from bisect import bisect_right
from collections import OrderedDict, deque
from collections.abc import Iterator

from cluster.content import index
from cluster.content.compression import DamagedChunk
from cluster.content.index import Extent
from cluster.volume.objects import Content
from venus_agent.cache.database import CacheDatabase

log = logging.getLogger(__name__)

_OPEN_NODES = 256
_OPEN_CHUNKS = 16


class NotCached(Exception):
    """Some of the content is not in the cache."""


class Contents:
    def __init__(self, database: CacheDatabase) -> None:
        self._db = database
        self._store = database.chunks
        self._nodes: OrderedDict[Extent, tuple[list[int], list[Extent]]] = OrderedDict()
        self._chunks: OrderedDict[bytes, bytes] = OrderedDict()
        self._complete: set[bytes] = set()
        self._loose: dict[bytes, int] = {}  # each root with the checkpoint that it awaits
        self._last_loose = 0
        self.recent: deque[bytes] = deque(maxlen=256)
        """The chunks added last, which a reader may be about to use."""
        self.added: list[bytes] | None = None
        """While eviction runs, it is told here of each new chunk."""
        database.on_reset.append(self.forget)

    def forget(self) -> None:
        """Call when chunks have left the store."""
        self._complete.clear()
        self._nodes.clear()

    def keep(self, chunk: bytes, packed: bytes, size: int) -> None:
        """As part of the change under way."""
        self._db.write_chunk(chunk, packed, size)
        self._note(chunk)

    def keep_loosely(self, chunk: bytes, packed: bytes, size: int) -> None:
        """Safe only after the next checkpoint."""
        with self._db:
            self._store.put(chunk, packed, size)
        self._db.touch()
        self._note(chunk)

    def note_fetched(self, content: Content) -> None:
        if self._last_loose <= self._db.durable:
            self._loose.clear()
        self._loose[content.root] = self._last_loose = self._db.checkpoints + 1

    def is_loose(self, content: Content) -> bool:
        """Whether a kill could still take some of it, so that no draft may build on it yet."""
        return self._loose.get(content.root, 0) > self._db.durable

    def has(self, chunk: bytes) -> bool:
        return self._store.has(chunk)

    def chunk(self, chunk: bytes) -> bytes | None:
        """Verified. A damaged chunk is dropped, so that it is fetched again."""
        try:
            return self._store.get(chunk)
        except KeyError:
            return None
        except DamagedChunk as damage:
            self.drop_damaged(chunk, damage)
            return None

    def packed(self, chunk: bytes) -> bytes | None:
        """Not verified."""
        try:
            return self._store.get_packed(chunk)
        except (KeyError, DamagedChunk):
            return None

    def drop_damaged(self, chunk: bytes, damage: DamagedChunk) -> None:
        log.warning("dropping a damaged chunk from the cache: %s", damage)
        with self._db:
            self._store.discard([chunk])
        self.forget()

    def missing(self, content: Content, start: int = 0, end: int | None = None) -> Iterator[Extent]:
        """What to fetch next. Beneath a missing node, more may turn out to be missing."""
        whole = start == 0 and (end is None or end >= content.size)
        extents = (
            index.distinct(content, self.chunk)
            if whole
            else index.walk(content, self.chunk, start, end)
        )
        for extent in extents:
            if not (self.chunk(extent.chunk) if extent.depth else self._store.has(extent.chunk)):
                yield extent

    def is_complete(self, content: Content) -> bool:
        if not content.depth:
            return not content.size or self._store.has(content.root)
        if content.root not in self._complete:
            if next(self.missing(content), None):
                return False
            self._complete.add(content.root)
        return True

    def read(self, content: Content, offset: int, size: int) -> bytes:
        end = min(offset + size, content.size)
        pieces = []
        while offset < end:
            leaf = self._leaf_at(content, offset)
            pieces.append(self._bytes_of(leaf)[offset - leaf.offset : end - leaf.offset])
            offset = leaf.offset + leaf.size
        return b"".join(pieces)

    def leaves(self, content: Content) -> Iterator[Extent]:
        offset = 0
        while offset < content.size:
            leaf = self._leaf_at(content, offset)
            yield leaf
            offset += leaf.size

    def _leaf_at(self, content: Content, offset: int) -> Extent:
        extent = index.root_of(content)
        while extent.depth:
            if (node := self._nodes.get(extent)) is None:
                data = self.chunk(extent.chunk)
                if data is None:
                    raise NotCached
                children = index.children(extent, data)
                node = self._nodes[extent] = [child.offset for child in children], children
                if len(self._nodes) > _OPEN_NODES:
                    self._nodes.popitem(last=False)
            extent = node[1][bisect_right(node[0], offset) - 1]
        return extent

    def _bytes_of(self, leaf: Extent) -> bytes:
        data = self._chunks.get(leaf.chunk) or self.chunk(leaf.chunk)
        if data is None:
            raise NotCached
        if len(data) != leaf.size:
            raise DamagedChunk("a chunk has not the size that its file claims")
        self._chunks[leaf.chunk] = data
        if len(self._chunks) > _OPEN_CHUNKS:
            self._chunks.popitem(last=False)
        return data

    def _note(self, chunk: bytes) -> None:
        self.recent.append(chunk)
        if self.added is not None:
            self.added.append(chunk)
