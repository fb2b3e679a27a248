"""Collecting the chunks that nothing needs, by marking and sweeping beside other work."""

import random
from collections.abc import Iterator
from contextlib import suppress

from cluster.content import index
from cluster.content.compression import DamagedChunk
from cluster.server.settings import Settings
from cluster.server.storage.log import contents_of, decode_logged
from cluster.server.storage.replica import Commit, Replica
from cluster.server.tasks import Pace
from cluster.volume.objects import Content
from cluster.volume.state import content_held

_BITS_PER_CHUNK = 32
_PROBES = 4
_COMPACTION_SLICE_BYTES = 4 * 1024 * 1024


def held_contents(replica: Replica) -> Iterator[tuple[Content, bool]]:
    """All that the rows and the log need, as `content_held` gives it."""
    for key, value in replica.rows.scan():
        yield content_held(key, value)
    for logged in replica.log.after(b""):
        yield from contents_of(logged)


class _Marks:
    """A Bloom filter: four bytes a chunk. It errs by keeping one, and differently each time."""

    def __init__(self, chunks: int, rng: random.Random) -> None:
        self._bits = (chunks + 1024) * _BITS_PER_CHUNK + rng.randrange(1024) | 1
        self._marks = bytearray(self._bits // 8 + 1)

    def add(self, chunk: bytes) -> None:
        for byte, bit in self._places(chunk):
            self._marks[byte] |= 1 << bit

    def __contains__(self, chunk: bytes) -> bool:
        return all(self._marks[byte] >> bit & 1 for byte, bit in self._places(chunk))

    def _places(self, chunk: bytes) -> Iterator[tuple[int, int]]:
        for start in range(0, 8 * _PROBES, 8):
            yield divmod(int.from_bytes(chunk[start : start + 8]) % self._bits, 8)


class Collection:
    """One pass. Content can move behind the scan, so whatever a commit touches is marked too."""

    def __init__(self, replica: Replica, rng: random.Random, settings: Settings) -> None:
        self._replica = replica
        self._generation = replica.generation
        self._marks = _Marks(replica.chunks.count(), rng)
        self._pace = Pace(settings)
        self._touched: dict[Content, None] = {}
        self._is_blind = False

    async def run(self, grace_s: float) -> None:
        replica = self._replica
        replica.listeners.append(self._on_commit)
        try:
            for content, is_sure in held_contents(replica):
                await self._mark(content, is_sure)
                await self._mark_touched()
            await self._sweep(grace_s)
        finally:
            replica.listeners.remove(self._on_commit)
        min_dead_share = 0 if replica.space.is_full else 0.25
        while replica.chunks.store.compact(_COMPACTION_SLICE_BYTES, min_dead_share):
            await self._pace.pause()

    async def _sweep(self, grace_s: float) -> None:
        replica, after = self._replica, b""
        while True:
            await self._mark_touched()
            if replica.generation != self._generation or not replica.is_whole:
                return
            page = replica.chunks.store.chunks(after, self._pace.slice_steps)
            if not page:
                return
            needed = [chunk for chunk in page if chunk in self._marks]
            unneeded = [] if self._is_blind else sorted(set(page).difference(needed))
            replica.chunks.sentence(needed, unneeded, grace_s)
            after = page[-1]
            await self._pace.pause()

    async def _mark_touched(self) -> None:
        while self._touched:
            await self._mark(self._touched.popitem()[0], is_sure=False)

    async def _mark(self, content: Content, is_sure: bool) -> None:
        await self._pace.step()
        with suppress(DamagedChunk):  # only a conflict's base can lie about its sizes
            for extent in index.distinct(content, self._replica.chunks.read):
                self._marks.add(extent.chunk)
                if extent.depth and is_sure and self._replica.chunks.read(extent.chunk) is None:
                    # The chunks beneath a lost node look unneeded until scrubbing brings it back.
                    self._is_blind = True
                await self._pace.step()

    def _on_commit(self, commit: Commit) -> None:
        rows = (*commit.before.items(), *commit.after.items())
        held = [content_held(key, value) for key, value in rows]
        for value in filter(None, commit.log.values()):
            held += contents_of(decode_logged(value))
        self._touched |= dict.fromkeys(content for content, _ in held if content.size)
