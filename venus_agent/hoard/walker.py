"""When the hoard is walked: whole on a timer and on demand, and in part soon after a change."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Sequence
from enum import Enum, auto
from functools import partial

from cluster.commands import plural
from cluster.volume.objects import Place
from venus_agent.cache.eviction import Tally
from venus_agent.cache.ranks import ObjectId, Ranks
from venus_agent.cache.store import Cache
from venus_agent.control.messages.hoard import Progress, Reason, Report
from venus_agent.hoard.database import HoardDatabase
from venus_agent.hoard.expansion import Expansion
from venus_agent.hoard.stocking import Candidate, Stocking, candidates, uncached
from venus_agent.hoard.survey import catch_up, survey
from venus_agent.remote.policy import State
from venus_agent.settings import Settings
from venus_agent.tasks import Signal, Worker
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes

_GATHER_S = 0.5
"""Changes come in bursts, and a file that was just saved is often saved again."""
_RETRY_S = 30.0
_MIN_REST_S = 3.0
_REST_PER_WORK = 5


class Occasion(Enum):
    DEMAND = auto()
    TIMER = auto()
    CHANGE = auto()


Advisor = Callable[[Sequence[Candidate], Occasion], Awaitable[Sequence[Candidate]]]
"""Hears what a walk would fetch, in order of rank, and gives those that it may."""


async def approve_all(files: Sequence[Candidate], occasion: Occasion) -> Sequence[Candidate]:
    return files


class Walker:
    """Spawn `worker`. It does all the walking, so no two walks overlap."""

    def __init__(
        self,
        entries: HoardDatabase,
        volumes: Volumes,
        cache: Cache,
        settings: Settings,
        connectivity: Signal,
    ) -> None:
        self.mount = b"/coda"
        """Where absolute symlinks must lead in order to be followed."""
        self.advisor: Advisor = approve_all
        self.progress = Progress()
        self.worker = Worker("hoarding", self._step)
        self.naming = asyncio.Lock()
        """Held while objects are wanted that do not have their priorities yet."""
        self._entries = entries
        self._volumes = volumes
        self._cache = cache
        self._ranks = Ranks(cache.database)
        self._period_s = settings.hoard_walk_s
        self._now_s = asyncio.get_running_loop().time
        self._timer_s = self._now_s() + self._period_s
        self._rested_s = 0.0
        self._expansion: Expansion | None = None
        self._under_way: asyncio.Task[None] | None = None
        self._demands: list[asyncio.Future[None]] = []
        self._watched: set[int] = set()
        self._due: defaultdict[int, set[ObjectId]] = defaultdict(set)
        self._reasons: dict[ObjectId, Reason] = {}
        self._hoard_bytes = 0
        """At least what the hoard takes in the cache."""
        self._needs_ranking = False
        entries.edited.listen(self._start_over)
        cache.database.on_reset.append(self._start_over)
        cache.evictor.evicted_hoard.listen(self._rank_soon)
        connectivity.listen(self.worker.wake)

    def notices(self) -> Iterator[str]:
        if count := sum(reason is Reason.NO_ROOM for reason in self._reasons.values()):
            files = plural(count, "hoarded file")
            yield f"The cache has no room for {files}: see `venus hoard verify`."

    async def walk(self) -> Report:
        """Walks the whole hoard now. If this is cancelled, the walk goes on in the background."""
        done = asyncio.get_running_loop().create_future()
        self._demands.append(done)
        self._start_over()
        try:
            await done
        finally:
            self._demands.remove(done)
        await self._cache.checkpoint()
        return await survey(self._volumes, self._cache, self._entries, self.mount, self._reasons)

    async def verify(self) -> Report:
        """Fetches nothing."""
        await catch_up(self._volumes)
        await self._cache.checkpoint()
        return await survey(self._volumes, self._cache, self._entries, self.mount, self._reasons)

    def _start_over(self) -> None:
        self._expansion = None
        if self._under_way:
            self._under_way.cancel()
        self.worker.wake()

    def _rank_soon(self) -> None:
        self._needs_ranking = True
        self.worker.wake()

    def _watch(self, volume: Volume) -> None:
        def on_change(place: Place) -> None:
            if self._expansion and self._expansion.notice(volume.id, place):
                self.worker.wake()

        if volume.id not in self._watched:
            self._watched.add(volume.id)
            volume.tree.watchers.append(on_change)
            volume.attachment.changed.listen(self.worker.wake)

    async def _step(self) -> float:
        if not self._demands:
            self._under_way = asyncio.create_task(asyncio.sleep(_GATHER_S))
            await self._finish()
        demands = list(self._demands)
        is_time = self._now_s() >= self._timer_s
        occasion = Occasion.DEMAND if demands else Occasion.TIMER if is_time else Occasion.CHANGE
        self._under_way = walk = asyncio.create_task(self._walk(occasion))
        await self._finish()
        if walk.cancelled():
            return 0
        failure = walk.exception()
        for demand in (demand for demand in demands if not demand.done()):
            if failure:
                demand.set_exception(failure)
            else:
                demand.set_result(None)
        if failure:
            self._expansion = None
            raise failure
        await asyncio.sleep(0)  # lets those who asked withdraw their demands
        next_s = min(self._timer_s, self._rested_s) if self._needs_ranking else self._timer_s
        if any(self._due.values()):
            next_s = min(next_s, self._now_s() + _RETRY_S)
        return max(next_s - self._now_s(), 0)

    async def _finish(self) -> None:
        """Waits for the task under way, which `_start_over` may cancel."""
        assert self._under_way
        try:
            await asyncio.wait([self._under_way])
        finally:
            if self._under_way.cancel():
                await asyncio.wait([self._under_way])

    async def _walk(self, occasion: Occasion) -> None:
        may_fetch = occasion is Occasion.DEMAND or self._entries.is_automatic
        must_rank = self._needs_ranking and self._now_s() >= self._rested_s
        self.progress = Progress()
        if occasion is Occasion.DEMAND:
            await catch_up(self._volumes)
        if self._expansion is None or occasion is not Occasion.CHANGE or must_rank:
            await self._walk_all(occasion, may_fetch)
        else:
            await self._walk_changes(self._expansion, may_fetch)

    async def _walk_all(self, occasion: Occasion, may_fetch: bool) -> None:
        start_s, self._needs_ranking = self._now_s(), False
        self._due.clear()
        async with self.naming:
            before = await self._ranks.hoarded()
            expansion = Expansion(self._volumes, self.mount, self._entries.all(), self._watch)
            self._expansion = expansion
            found = await self._expand(expansion, may_fetch)
            changed = {key: p for key, p in found.items() if before.get(key) != p}
            await self._ranks.assign(changed | dict.fromkeys(before.keys() - found, 0), lower=True)
        self._reasons = dict.fromkeys(expansion.unlisted, Reason.FAILED) if may_fetch else {}
        self._hoard_bytes = 0
        if may_fetch and expansion.files:
            await self._restore_equilibrium(set(expansion.files), occasion)
        end_s = self._now_s()
        self._rested_s = end_s + max(_MIN_REST_S, _REST_PER_WORK * min(end_s - start_s, 10))
        if occasion is not Occasion.CHANGE:
            self._timer_s = end_s + self._period_s

    async def _restore_equilibrium(self, hoarded: set[ObjectId], occasion: Occasion) -> None:
        cache = self._cache
        files = await self._in_order(hoarded)
        await cache.checkpoint()  # frees the drafts of files that are closed
        tally = await cache.evictor.above_the_hoard()
        # While work in progress takes much of the room, a lack of it says little about the hoard.
        is_calm = tally.size_bytes + cache.drafts.used_bytes < cache.room.limit_bytes // 4
        stocking = await self._stock(files, tally, occasion)
        if stocking.cut_priority and is_calm and occasion is not Occasion.CHANGE:
            await cache.room.evict_below(stocking.cut_priority)

    async def _walk_changes(self, expansion: Expansion, may_fetch: bool) -> None:
        async with self.naming:
            await self._ranks.assign(await self._expand(expansion, may_fetch), lower=False)
        if not may_fetch:
            return
        for key in expansion.files:
            self._due[key[0]].add(key)
        ready = [id for id in self._due if _is_well_connected(self._volumes.get(id))]
        due = {key for id in ready for key in self._due.pop(id)}
        files = await self._in_order(due)
        tally = Tally(self._cache.database.chunks, self._cache.contents)
        tally.size_bytes = self._hoard_bytes
        wanted_bytes = sum(file.size_bytes for file in await uncached(files, self._cache))
        if wanted_bytes and tally.size_bytes + wanted_bytes > self._cache.room.lasting_bytes():
            self._needs_ranking = True  # only the whole order can tell what must give way
        else:
            await self._stock(files, tally, Occasion.CHANGE)

    async def _expand(self, expansion: Expansion, may_fetch: bool) -> dict[ObjectId, int]:
        await expansion.run(may_fetch, is_asked_for=bool(self._demands))
        for entry, members in expansion.close_censuses():
            self._entries.put(entry, members)
        return expansion.directories | expansion.files

    async def _in_order(self, files: set[ObjectId]) -> list[Candidate]:
        self._cache.evictor.save_uses()
        return await candidates(await self._ranks.in_order(files), self._volumes)

    async def _stock(self, files: list[Candidate], tally: Tally, occasion: Occasion) -> Stocking:
        stocking = Stocking(self._cache, tally, self.progress)
        await stocking.run(files, partial(self._approve, occasion))
        self._hoard_bytes = tally.size_bytes
        self._reasons |= stocking.left_out
        for key, reason in stocking.left_out.items():
            if reason is Reason.OFFLINE:
                self._due[key[0]].add(key)
        return stocking

    async def _approve(self, occasion: Occasion, files: Sequence[Candidate]) -> Sequence[Candidate]:
        if occasion is Occasion.CHANGE:
            weak = {volume.id for volume in self._volumes if not _is_well_connected(volume)}
            for file in files:
                if file.volume.id in weak:
                    self._due[file.volume.id].add(file.key)
            files = [file for file in files if file.volume.id not in weak]
        return await self.advisor(files, occasion) if files else files


def _is_well_connected(volume: Volume) -> bool:
    return volume.policy.state() is State.CONNECTED
