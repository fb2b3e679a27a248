"""Keeping the most valuable content and dropping the rest: mark, sweep, compact.

What unsent work and open files need is never dropped. The rest is ranked by hoard priority, then
by how recently it was used.
"""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from cluster.content import index
from cluster.volume.ids import Fid
from cluster.volume.objects import Content, Object
from cluster.volume.state import decode_object
from venus_agent.cache.contents import Contents
from venus_agent.cache.database import CacheDatabase

_SLICE = 500
_COMPACTION_SLICE_BYTES = 2 * 1024 * 1024


class Evictor:
    def __init__(self, database: CacheDatabase, contents: Contents) -> None:
        self._held: list[Content] = []
        self.pinned: list[Callable[[], Iterable[Content]]] = [lambda: self._held]
        """Each gives content that must stay."""
        self.preferred: list[Callable[[], Iterable[Content]]] = []
        """Each gives content that ranks above every file that is only cached."""
        self.fallbacks: list[Callable[[int, Object], Iterable[Content]]] = []
        """Each gives content that ranks as one volume's object does."""
        self.loose: dict[object, list[bytes]] = {}
        """Chunks of content that is still being put together, by whoever does so."""
        self.pinned_bytes = 0
        self._db = database
        self._contents = contents
        self._store = database.chunks
        self._used: dict[tuple[int, Fid], int] = {}
        self._clock = database.fact("uses", int, 0)
        self._newly_pinned: list[Content] | None = None
        self._marked: set[bytes] = set()

    def used(self, volume: int, fid: Fid) -> None:
        self._clock += 1
        self._used[volume, fid] = self._clock

    def pin(self, content: Content) -> None:
        """Call when content joins what `pinned` gives, in case a collection is under way."""
        if self._newly_pinned is not None:
            self._newly_pinned.append(content)

    @contextmanager
    def holding(self, content: Content) -> Iterator[None]:
        """Pins content for the length of a block."""
        self._held.append(content)
        self.pin(content)
        try:
            yield
        finally:
            self._held.remove(content)

    def save_uses(self) -> None:
        if self._used:
            rows = [(used, *key) for key, used in self._used.items()]
            self._used.clear()
            self._db.set_fact("uses", self._clock)
            with self._db:
                sql = "UPDATE objects SET used = ? WHERE volume = ? AND fid = ?"
                self._db.sql.executemany(sql, rows)

    async def collect(self, budget_bytes: int) -> None:
        """Leaves at most `budget_bytes` in the store, unless more than that is pinned."""
        self._newly_pinned, self._contents.added = [], []
        try:
            await self._mark(budget_bytes)
            await self._sweep()
        finally:
            self._newly_pinned = self._contents.added = None
            self._marked = set()
        await self._compact(budget_bytes)

    async def _mark(self, budget_bytes: int) -> None:
        kept_bytes = self._keep({chunk for chunks in self.loose.values() for chunk in chunks})
        for content in [content for source in self.pinned for content in source()]:
            kept_bytes += self._keep(await self._chunks_of(content))
        self.pinned_bytes = kept_bytes
        for chunk in reversed(self._contents.recent):
            if kept_bytes - self.pinned_bytes > budget_bytes // 16:
                break
            kept_bytes += self._keep({chunk})
        for content in self._ranked():
            chunks = await self._chunks_of(content)
            size_bytes = sum(map(self._store.length_of, chunks))
            if kept_bytes + size_bytes <= budget_bytes:
                self._marked |= chunks
                kept_bytes += size_bytes
            elif self.pinned_bytes + size_bytes <= budget_bytes:
                return  # nothing may stay that ranks below something that would fit

    def _ranked(self) -> Iterator[Content]:
        yield from [content for source in self.preferred for content in source()]
        self.save_uses()
        for volume, fid in self._db.rows(
            "SELECT volume, fid FROM objects WHERE used OR priority"
            " ORDER BY priority DESC, used DESC"
        ):
            sql = "SELECT body FROM objects WHERE volume = ? AND fid = ?"
            if (body := self._db.value(sql, (volume, fid))) and (
                obj := decode_object(body)
            ).content.size:
                yield obj.content
                for source in self.fallbacks:
                    yield from source(volume, obj)

    async def _chunks_of(self, content: Content) -> set[bytes]:
        chunks = set()
        await asyncio.sleep(0)
        for count, extent in enumerate(index.distinct(content, self._contents.chunk), 1):
            chunks.add(extent.chunk)
            if count % _SLICE == 0:
                await asyncio.sleep(0)
        return chunks - self._marked

    def _keep(self, chunks: set[bytes]) -> int:
        size_bytes = sum(map(self._store.length_of, chunks - self._marked))
        self._marked |= chunks
        return size_bytes

    async def _sweep(self) -> None:
        assert self._newly_pinned is not None and self._contents.added is not None
        after = b""
        while page := self._store.chunks(after, _SLICE):
            after = page[-1]
            while self._newly_pinned:
                self._marked |= await self._chunks_of(self._newly_pinned.pop())
            self._marked.update(self._contents.added)
            self._contents.added.clear()
            with self._db:
                self._store.discard([chunk for chunk in page if chunk not in self._marked])
            self._db.touch()
            self._contents.forget()
            await asyncio.sleep(0)

    async def _compact(self, budget_bytes: int) -> None:
        store = self._store
        while store.dead_bytes:
            tight = store.stored_bytes + store.dead_bytes > budget_bytes
            async with self._db.paused():
                if not store.compact(_COMPACTION_SLICE_BYTES, 0.001 if tight else 0.25):
                    return
            await asyncio.sleep(0)
