"""The second phase of a walk: fetching files in order of rank, for as long as they fit.

A file is fetched only if it fits beside all that ranks above it, so making room for it evicts
nothing but lesser things.
"""

import asyncio
import errno
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from cluster.protocol.caching import MAX_PAGE_ROWS
from cluster.protocol.transfer import FileVersion
from cluster.volume.objects import is_veiled
from rpc2 import LinkDown, Priority
from venus_agent.cache.eviction import Tally, is_bulky
from venus_agent.cache.ranks import ObjectId
from venus_agent.cache.store import Cache
from venus_agent.control.messages.hoard import Progress, Reason
from venus_agent.remote.fetcher import Wanted
from venus_agent.settings import MIB
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes

_MAX_BATCH_BYTES = 32 * MIB
_SLICE = 200
_REASONS = {errno.EACCES: Reason.FORBIDDEN, errno.ENOSPC: Reason.NO_ROOM}


class Candidate(NamedTuple):
    volume: Volume
    version: FileVersion
    priority: int

    @property
    def key(self) -> ObjectId:
        return self.volume.id, self.version.fid

    @property
    def size_bytes(self) -> int:
        return self.version.content.size


Approve = Callable[[Sequence[Candidate]], Awaitable[Sequence[Candidate]]]


async def candidates(ranked: Sequence[tuple[int, ObjectId]], volumes: Volumes) -> list[Candidate]:
    """Those that have content."""
    found = []
    for count, (priority, (id, fid)) in enumerate(ranked, 1):
        volume = volumes.get(id)
        if (obj := volume.tree.object(fid)) and obj.content.size and obj.links:
            version = FileVersion(fid, volume.tree.place_of(obj), obj.content)
            found.append(Candidate(volume, version, priority))
        if count % _SLICE == 0:
            await asyncio.sleep(0)
    return found


async def uncached(files: Sequence[Candidate], cache: Cache) -> list[Candidate]:
    found = []
    for count, file in enumerate(files, 1):
        content = file.version.content
        if is_veiled(content) or not cache.contents.is_complete(content):
            found.append(file)
        if count % _SLICE == 0:
            await asyncio.sleep(0)
    return found


class Stocking:
    """For one walk. `tally` starts with what ranks above the files, and takes in those cached."""

    def __init__(self, cache: Cache, tally: Tally, progress: Progress) -> None:
        self.tally = tally
        self.left_out: dict[ObjectId, Reason] = {}
        self.cut_priority = 0
        """That of the file at which the room ran out."""
        self._cache = cache
        self._progress = progress
        self._batch: list[Candidate] = []
        self._batch_bytes = 0
        self._budget_bytes = cache.room.lasting_bytes()
        self._max_batch_bytes = max(min(_MAX_BATCH_BYTES, self._budget_bytes // 16), 1)

    async def run(self, files: Sequence[Candidate], approve: Approve) -> None:
        """The files come in order of rank."""
        # A collection under way may have ranked them before they were hoarded.
        await self._cache.room.settled()
        missing = await uncached(files, self._cache)
        for file in missing:
            if is_veiled(file.version.content):
                self.left_out[file.key] = Reason.FORBIDDEN
            elif file.volume.attachment.is_offline:
                self.left_out[file.key] = Reason.OFFLINE
        possible = [file for file in missing if file.key not in self.left_out]
        approved = {file.key for file in await approve(possible)} if possible else set()
        for file in possible:
            if file.key in approved:
                self._progress.total_bytes += file.size_bytes
            else:
                self.left_out[file.key] = Reason.DEFERRED
        for file in files:
            if file.key in approved:
                await self._consider(file)
            elif file.key not in self.left_out:
                await self.tally.add(file.version.content)
        await self._flush()
        if approved:
            for file in await uncached(files, self._cache):
                self.left_out.setdefault(file.key, Reason.NO_ROOM)  # it gave way to those above

    async def _consider(self, file: Candidate) -> None:
        if not self.cut_priority and not self._fits(file):
            await self._flush()  # it may take less room than its size says
        if self.cut_priority or not self._fits(file):
            self.left_out[file.key] = Reason.NO_ROOM
            if not self.cut_priority and not is_bulky(file.size_bytes, self._budget_bytes):
                self.cut_priority = file.priority
            self._progress.total_bytes -= file.size_bytes
            return
        if self._batch and (
            file.volume is not self._batch[0].volume
            or len(self._batch) == MAX_PAGE_ROWS
            or self._batch_bytes + file.size_bytes > self._max_batch_bytes
        ):
            await self._flush()
        self._batch.append(file)
        self._batch_bytes += file.size_bytes

    def _fits(self, file: Candidate) -> bool:
        return self.tally.size_bytes + self._batch_bytes + file.size_bytes <= self._budget_bytes

    async def _flush(self) -> None:
        batch, self._batch, self._batch_bytes = self._batch, [], 0
        if not batch:
            return
        try:
            await self._fetch(batch)
            otherwise = Reason.NO_ROOM  # it came, and other work has pushed it out again
        except LinkDown:
            otherwise = Reason.OFFLINE
        for file in batch:
            if self._cache.contents.is_complete(file.version.content):
                await self.tally.add(file.version.content)
            else:
                self.left_out.setdefault(file.key, otherwise)

    async def _fetch(self, batch: list[Candidate]) -> None:
        """A file larger than a batch is alone in it, and comes a part at a time."""
        volume, step = batch[0].volume, self._max_batch_bytes
        for start in range(0, max(file.size_bytes for file in batch), step):
            parts = [Wanted(f.version, start, min(start + step, f.size_bytes)) for f in batch]
            failures = await volume.fetcher.fetch_many(parts, Priority.HOARDING)
            self._progress.done_bytes += sum((part.end or 0) - start for part in parts)
            for part, code in failures.items():
                self.left_out[volume.id, part.version.fid] = _REASONS.get(code, Reason.FAILED)
            if failures:
                return
