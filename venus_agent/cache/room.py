"""The cache's bound on file content, and who waits when it is reached."""

import asyncio
import errno
from collections.abc import Awaitable, Callable
from functools import partial

from cluster.host import Host
from venus_agent.cache.database import CacheDatabase
from venus_agent.cache.drafts import Drafts
from venus_agent.cache.eviction import Evictor
from venus_agent.cache.trash import Trash
from venus_agent.errors import error
from venus_agent.settings import MIB, Settings
from venus_agent.vfs import Wait

_LOW_WATER = 0.85
_MIN_GARBAGE_BYTES = 4 * MIB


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
        self._turn = asyncio.Lock()

    @property
    def used_bytes(self) -> int:
        return self._stored_bytes() + self._drafts.used_bytes

    def free_bytes(self) -> int:
        return min(self.limit_bytes - self.used_bytes, self._free_on_disk())

    def take(self, size_bytes: int, may_overdraw: bool = False) -> None:
        """Call before adding bytes. Raises `Wait` if room must be made first."""
        if size_bytes > self._allowance_bytes:
            # Measuring costs more than a small write, so it is done once for several.
            self._allowance_bytes = min(self.free_bytes(), size_bytes + MIB)
            if size_bytes > self._allowance_bytes:
                raise Wait(partial(self._make, size_bytes, may_overdraw))
        self._allowance_bytes -= size_bytes

    def take_for_names(self) -> None:
        """Names are not content, and need only some space on the disk."""
        if self._allowance_bytes <= 0 and self._free_on_disk() < -self._reserve_bytes // 2:
            raise error(errno.ENOSPC)

    def freed(self, size_bytes: int) -> None:
        """Notes content that may no longer be needed."""
        self._garbage_bytes += size_bytes

    async def tidy(self) -> None:
        """Collects when the cache is over its limit, or much of it is garbage."""
        wasteful = self._garbage_bytes > max(self._stored_bytes() // 4, _MIN_GARBAGE_BYTES)
        if wasteful or (self.used_bytes > self.limit_bytes and self._garbage_bytes):
            async with self._turn:
                await self._collect(0)

    async def _make(self, size_bytes: int, may_overdraw: bool) -> None:
        async with self._turn:
            while self.free_bytes() < size_bytes:
                await self._collect(size_bytes)
                if self.free_bytes() >= size_bytes or await self._relieve():
                    continue
                self._trash.trim(0)
                await self._collect(size_bytes)
                if self.free_bytes() >= size_bytes:
                    break
                # A file larger than the cache can only leave whole, so it must first be written.
                extra_bytes = min(size_bytes + self.limit_bytes // 4, self._free_on_disk())
                if not may_overdraw or extra_bytes < size_bytes:
                    raise error(errno.ENOSPC)
                self._allowance_bytes = extra_bytes
                return

    async def _collect(self, wanted_bytes: int) -> None:
        self._garbage_bytes = 0
        self._trash.trim()
        await self._db.checkpoint()
        self._drafts.tidy()
        capacity_bytes = min(self.limit_bytes, self.used_bytes + self._free_on_disk())
        budget_bytes = int(capacity_bytes * _LOW_WATER) - self._drafts.used_bytes - wanted_bytes
        if self.free_bytes() >= wanted_bytes:
            budget_bytes = max(budget_bytes, self._stored_bytes())
        await self._evictor.collect(max(budget_bytes, 0))

    def _stored_bytes(self) -> int:
        return self._db.chunks.stored_bytes + self._db.chunks.dead_bytes

    def _free_on_disk(self) -> int:
        # Publishing copies a draft into the chunk store, and must not fail for want of space.
        return self._disk.space()[1] - self._reserve_bytes - self._drafts.used_bytes
