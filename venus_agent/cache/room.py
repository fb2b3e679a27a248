"""The cache's bound on file content, and who waits when it is reached."""

import asyncio
import errno
from collections.abc import Awaitable, Callable
from functools import partial

from cluster.host import Host
from venus_agent.cache.database import CacheDatabase
from venus_agent.cache.drafts import Drafts
from venus_agent.cache.eviction import Budget, Evictor
from venus_agent.cache.trash import Trash
from venus_agent.errors import error
from venus_agent.settings import MIB, Settings
from venus_agent.vfs import Wait

_HIGH_WATER = 15 / 16
"""The rest is for publishing, which holds a file twice for a moment."""
_LOW_WATER = 0.8
_MIN_GARBAGE_BYTES = 4 * MIB
_RETRY_S = 10.0


class Room:
    """`relieve` waits until some unsent work has left, and says whether any could."""

    def __init__(
        self,
        host: Host,
        settings: Settings,
        database: CacheDatabase,
        drafts: Drafts,
        evictor: Evictor,
        trash: Trash,
        relieve: Callable[[], Awaitable[bool]],
    ) -> None:
        self.limit_bytes = settings.cache_bytes
        self._reserve_bytes = settings.disk_reserve_bytes
        self._disk = host.disk
        self._db = database
        self._drafts = drafts
        self._evictor = evictor
        self._trash = trash
        self._relieve = relieve
        self._allowance_bytes = 0
        self._garbage_bytes = 0
        self._retry_at_s = 0.0
        self._turn = asyncio.Lock()

    @property
    def used_bytes(self) -> int:
        return self._stored_bytes() + self._drafts.used_bytes

    def free_bytes(self) -> int:
        return min(int(self.limit_bytes * _HIGH_WATER) - self.used_bytes, self._free_on_disk())

    def lasting_bytes(self) -> int:
        """How much can stay for good, and leave room for what only passes through."""
        return max(int(self._capacity_bytes() * _LOW_WATER) - self._drafts.used_bytes, 0)

    def take(self, size_bytes: int, may_overdraw: bool = False) -> None:
        """Call before writing to a file. Raises `Wait` if room must be made first."""
        if not self._draw(size_bytes):
            raise Wait(partial(self._make_for_writing, size_bytes, may_overdraw))

    async def take_for_fetching(self, size_bytes: int) -> None:
        """Reading goes on when unsent work fills the cache: what it adds is the next to go."""
        if not self._draw(size_bytes):
            async with self._turn:
                if not await self._evict(size_bytes) and self._free_on_disk() < size_bytes:
                    raise error(errno.ENOSPC)

    def take_for_names(self) -> None:
        """Names are not content, and need only some space on the disk. May raise `Wait`."""
        if self._allowance_bytes <= 0 and self._lacks_space_for_names():
            raise Wait(self._make_for_names)

    def freed(self, size_bytes: int) -> None:
        """Notes content that may no longer be needed."""
        self._garbage_bytes += size_bytes

    async def tidy(self) -> None:
        """Collects when the cache is over its limit, or much of it is garbage."""
        now_s = asyncio.get_running_loop().time
        wasteful = self._garbage_bytes > max(self._stored_bytes() // 4, _MIN_GARBAGE_BYTES)
        if wasteful or (self.used_bytes > self.limit_bytes and now_s() >= self._retry_at_s):
            async with self._turn:
                start_s = now_s()
                await self._collect(0)
            # Unsent work can keep it over the limit for days.
            self._retry_at_s = now_s() + max(_RETRY_S, 20 * (now_s() - start_s))

    async def settled(self) -> None:
        """Returns once the collection under way, if any, is over."""
        async with self._turn:
            pass

    async def evict_below(self, priority: int) -> None:
        """Drops all that has a lower hoard priority, whether or not the room is needed."""
        async with self._turn:
            await self._collect(0, min_priority=priority)

    def _draw(self, size_bytes: int) -> bool:
        if size_bytes > self._allowance_bytes:
            # Measuring costs more than a small write, so it is done once for several.
            # Those pass through a draft, the journal and a pack, and the reserve must bear that.
            ahead_bytes = min(MIB, self.limit_bytes // 64, self._reserve_bytes // 8)
            self._allowance_bytes = min(self.free_bytes(), size_bytes + ahead_bytes)
            if size_bytes > self._allowance_bytes:
                return False
        self._allowance_bytes -= size_bytes
        return True

    def _lacks_space_for_names(self) -> bool:
        return self._free_on_disk() < -self._reserve_bytes // 2

    async def _make_for_names(self) -> None:
        async with self._turn:
            await self._evict(0)
        if self._lacks_space_for_names():
            raise error(errno.ENOSPC)

    async def _make_for_writing(self, size_bytes: int, may_overdraw: bool) -> None:
        # A writer is slowed to the pace of the link before anything hoarded goes.
        while True:
            async with self._turn:
                if await self._evict(size_bytes, spare_hoard=True):
                    return
            if not await self._relieve():
                break
        async with self._turn:
            if await self._evict(size_bytes):
                return
            # A file larger than the cache can only leave whole, so it must first be written.
            # But a backlog that the servers will not take must not go on to fill the disk.
            is_stuck = self._evictor.pinned_bytes > self.limit_bytes * 0.55
            extra_bytes = min(size_bytes + self.limit_bytes // 4, self._free_on_disk())
            if may_overdraw and not is_stuck and extra_bytes >= size_bytes:
                self._allowance_bytes = extra_bytes
                return
            self._trash.trim(0)
            if not await self._evict(size_bytes):
                raise error(errno.ENOSPC)

    async def _evict(self, size_bytes: int, spare_hoard: bool = False) -> bool:
        """Says whether that much is free now."""
        if self.free_bytes() < size_bytes:
            await self._collect(size_bytes, spare_hoard)
        return self.free_bytes() >= size_bytes

    async def _collect(
        self, wanted_bytes: int, spare_hoard: bool = False, min_priority: int = 0
    ) -> None:
        self._garbage_bytes = 0
        self._trash.trim()
        await self._db.checkpoint()
        self._drafts.tidy()
        capacity_bytes, stored_bytes = self._capacity_bytes(), self._stored_bytes()
        dead_bytes = capacity_bytes // 64
        size_bytes = self.lasting_bytes() - wanted_bytes
        hoard_bytes = stored_bytes + self.free_bytes() - wanted_bytes - 2 * dead_bytes
        if self.free_bytes() >= wanted_bytes:
            size_bytes = max(size_bytes, stored_bytes)
        size_bytes = max(size_bytes, 0)
        hoard_bytes = max(size_bytes, 2 * stored_bytes if spare_hoard else hoard_bytes)
        spare_bytes = self._disk.space()[1] * 2 // 3
        budget = Budget(size_bytes, hoard_bytes, dead_bytes, spare_bytes, min_priority)
        await self._evictor.collect(budget)

    def _capacity_bytes(self) -> int:
        return min(self.limit_bytes, self.used_bytes + self._free_on_disk())

    def _stored_bytes(self) -> int:
        return self._db.chunks.stored_bytes + self._db.chunks.dead_bytes

    def _free_on_disk(self) -> int:
        # Publishing copies a draft into the chunk store, and must not fail for want of space.
        return self._disk.space()[1] - self._reserve_bytes - self._drafts.used_bytes
