"""Keeping the most valuable content and dropping the rest: mark, sweep, compact.

What unsent work and open files need is never dropped. The rest is ranked by hoard priority, then
by how recently it was used, and is kept down to the first file that does not fit. Only a bulky
file is passed over instead, or it could leave much of the cache empty.
"""

import asyncio
import errno
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from cluster.content import index
from cluster.content.store import ChunkStore
from cluster.volume.ids import Fid
from cluster.volume.objects import Content, Object
from cluster.volume.state import decode_object
from venus_agent.cache.contents import Contents
from venus_agent.cache.database import CacheDatabase
from venus_agent.tasks import Signal

_SLICE = 500
_COMPACTION_SLICE_BYTES = 2 * 1024 * 1024


class Budget(NamedTuple):
    size_bytes: int
    """What may stay in all."""
    hoard_bytes: int
    """What may stay if hoarded files, with all that ranks above them, need more than that."""
    dead_bytes: int
    """What compaction may leave in the packs beyond what may stay."""
    spare_bytes: int
    """What compaction may borrow of the disk."""
    min_priority: int = 0
    """Nothing stays that has a lower hoard priority."""


def is_bulky(size_bytes: int, budget_bytes: int) -> bool:
    return size_bytes > budget_bytes // 8


class Tally:
    """A set of chunks, and the room that the cached ones take."""

    def __init__(self, store: ChunkStore, contents: Contents) -> None:
        self.chunks: set[bytes] = set()
        self.size_bytes = 0
        self._store = store
        self._contents = contents
        self._steps = 0

    async def beyond(self, content: Content) -> set[bytes]:
        """Those of the content's chunks that are not counted yet."""
        chunks = set()
        for extent in index.distinct(content, self._contents.chunk):
            chunks.add(extent.chunk)
            self._steps += 1
            if self._steps % _SLICE == 0:
                await asyncio.sleep(0)
        return chunks - self.chunks

    async def measure(self, chunks: set[bytes]) -> int:
        size_bytes = 0
        for count, chunk in enumerate(chunks, 1):
            size_bytes += self._store.length_of(chunk)
            if count % _SLICE == 0:
                await asyncio.sleep(0)
        return size_bytes

    async def add(self, content: Content) -> None:
        await self.add_chunks(await self.beyond(content))

    async def add_chunks(self, chunks: set[bytes]) -> None:
        self.size_bytes += await self.measure(chunks - self.chunks)
        self.chunks |= chunks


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
        """As of the last collection."""
        self.evicted_hoard = Signal()
        self._db = database
        self._contents = contents
        self._store = database.chunks
        self._used: dict[tuple[int, Fid], int] = {}
        self._clock = database.fact("uses", int, 0)
        self._newly_pinned: list[Content] | None = None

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

    async def above_the_hoard(self) -> Tally:
        """All that stays in preference to any hoarded file."""
        tally = await self._tally_pinned()
        for content in [content for source in self.preferred for content in source()]:
            await tally.add(content)
        return tally

    async def collect(self, budget: Budget) -> None:
        """Leaves no more in the store than the budget allows, unless more than that is pinned."""
        self._newly_pinned, self._contents.added = [], []
        try:
            kept = await self._tally_pinned()
            self.pinned_bytes = kept.size_bytes
            evicts_hoard = await self._mark(kept, budget)
            await self._sweep(kept)
        finally:
            self._newly_pinned = self._contents.added = None
        if evicts_hoard:
            self.evicted_hoard.fire()
        await self._compact(
            max(budget.size_bytes, kept.size_bytes) + budget.dead_bytes, budget.spare_bytes
        )

    async def _tally_pinned(self) -> Tally:
        tally = Tally(self._store, self._contents)
        loose = {chunk for chunks in self.loose.values() for chunk in chunks}
        contents = [content for source in self.pinned for content in source()]
        await tally.add_chunks(loose)
        for content in contents:
            await tally.add(content)
        return tally

    async def _mark(self, kept: Tally, budget: Budget) -> bool:
        """Says whether something hoarded has to go."""
        if not budget.min_priority:
            # A reader of a file that is too large to keep is about to use what arrived last.
            for chunk in reversed(list(self._contents.recent)):
                if kept.size_bytes - self.pinned_bytes > budget.size_bytes // 16:
                    break
                await kept.add_chunks({chunk})
        evicts_hoard = False
        for priority, content in self._ranked(budget.min_priority):
            limit_bytes = budget.size_bytes if priority == 0 else budget.hoard_bytes
            chunks = await kept.beyond(content)
            size_bytes = await kept.measure(chunks)
            if not size_bytes or kept.size_bytes + size_bytes <= limit_bytes:
                kept.chunks |= chunks
                kept.size_bytes += size_bytes
                continue
            evicts_hoard |= priority != 0
            if not is_bulky(size_bytes, limit_bytes):
                break
        return evicts_hoard

    def _ranked(self, min_priority: int) -> Iterator[tuple[int | None, Content]]:
        """Each with its hoard priority, or with None if it ranks above them all."""
        yield from [(None, content) for source in self.preferred for content in source()]
        self.save_uses()
        for volume, fid, priority in self._db.rows(
            "SELECT volume, fid, priority FROM objects WHERE (used OR priority) AND priority >= ?"
            " ORDER BY priority DESC, used DESC, volume, fid",
            (min_priority,),
        ):
            sql = "SELECT body FROM objects WHERE volume = ? AND fid = ?"
            if (body := self._db.value(sql, (volume, fid))) and (
                obj := decode_object(body)
            ).content.size:
                yield priority, obj.content
                for source in self.fallbacks:
                    yield from ((priority, content) for content in source(volume, obj))

    async def _sweep(self, kept: Tally) -> None:
        assert self._newly_pinned is not None and self._contents.added is not None
        after = b""
        while page := self._store.chunks(after, _SLICE):
            after = page[-1]
            while self._newly_pinned:
                kept.chunks |= await kept.beyond(self._newly_pinned.pop())
            kept.chunks.update(self._contents.added)
            self._contents.added.clear()
            if doomed := [chunk for chunk in page if chunk not in kept.chunks]:
                with self._db:
                    self._store.discard(doomed)
                self._db.touch()
                self._contents.forget()
            await asyncio.sleep(0)

    async def _compact(self, target_bytes: int, spare_bytes: int) -> None:
        store = self._store
        # A move that ran out of space half way would leave none for removing files.
        affordable_share = 1 - spare_bytes / self._db.pack_bytes
        while store.dead_bytes:
            tight = store.stored_bytes + store.dead_bytes > target_bytes
            share = max(0.001 if tight else 0.25, affordable_share)
            async with self._db.paused():
                try:
                    if not store.compact(_COMPACTION_SLICE_BYTES, share):
                        return
                except OSError as failure:
                    if failure.errno != errno.ENOSPC:
                        raise
                    return  # the dead packs have gone, and moving the rest must wait for space
            await asyncio.sleep(0)
