"""Keeping the versions and bases of conflicts in the cache, so that repair works offline."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

from rpc2 import LinkDown, Priority
from venus_agent.remote.fetcher import Wanted
from venus_agent.remote.policy import State
from venus_agent.repair.settle import reach
from venus_agent.repair.sides import Sides
from venus_agent.tasks import Worker
from venus_agent.venus import Venus
from venus_agent.volume import Volume

_SHARE_OF_CACHE = 0.1
_GATHER_S = 0.05
_RECHECK_S = 60.0


class Prefetcher:
    """Smallest first, up to a tenth of the cache for each volume, and only on a good link."""

    def __init__(self, venus: Venus) -> None:
        self._venus = venus
        worker = Worker("fetching conflicts", self._step)
        venus.conflict_listeners.append(lambda *_: worker.wake())
        venus.servers.changed.listen(worker.wake)
        venus.cache.evictor.preferred.append(
            lambda: [w.version.content for volume in venus.volumes for w in self._wanted(volume)]
        )
        venus.tasks.spawn(worker.run())

    async def _step(self) -> float | None:
        await asyncio.sleep(_GATHER_S)
        troubled = [volume for volume in self._venus.volumes if len(volume.local.conflicts)]
        for volume in troubled:
            if volume.policy.state() is State.CONNECTED:
                with suppress(LinkDown):
                    await volume.fetcher.fetch_many(list(self._wanted(volume)), Priority.HOARDING)
                for conflict in volume.local.conflicts.all():
                    await reach(volume, conflict)
        return _RECHECK_S if troubled else None

    def _wanted(self, volume: Volume) -> Iterator[Wanted]:
        def size_of(wanted: list[Wanted]) -> int:
            return sum(each.version.content.size for each in wanted)

        room_bytes = self._venus.cache.room.limit_bytes * _SHARE_OF_CACHE
        every = (Sides(each, each.versions, None).wanted() for each in volume.local.conflicts.all())
        for wanted in sorted(every, key=size_of):
            room_bytes -= size_of(wanted)
            if room_bytes < 0:
                return
            yield from wanted
