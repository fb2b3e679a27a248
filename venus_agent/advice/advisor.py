"""Which fetches are worth a question, and what follows from the answer."""

import asyncio
import errno
from collections.abc import Sequence
from typing import NamedTuple

from cluster.protocol.transfer import FileVersion
from venus_agent.advice.monitor import Monitor
from venus_agent.advice.patience import patience_s
from venus_agent.cache.ranks import Ranks
from venus_agent.cache.store import Cache
from venus_agent.control.messages.links import Item
from venus_agent.errors import error
from venus_agent.hoard.stocking import Candidate
from venus_agent.hoard.walker import Occasion
from venus_agent.remote.policy import State
from venus_agent.tasks import Tasks
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes

_MISS_ANSWER_S = 15.0
_WALK_ANSWER_S = 180.0
_REFUSAL_LASTS_S = 10.0
"""The kernel, and many programs, try again at once."""
_MAX_VERDICTS = 1000
_SLICE = 200


class _Verdict(NamedTuple):
    may_fetch: asyncio.Task[bool]
    asked_s: float


class Advisor:
    def __init__(self, volumes: Volumes, cache: Cache, tasks: Tasks) -> None:
        self.monitor = Monitor()
        self._volumes = volumes
        self._contents = cache.contents
        self._ranks = Ranks(cache.database)
        self._tasks = tasks
        self._verdicts: dict[bytes, asyncio.Task[bool]] = {}
        self._hushed: set[int] = set()
        """Volumes whose large files the user has put off until the link is good."""

    async def permit(self, volume: Volume, version: FileVersion) -> None:
        """For a miss. A refusal looks to the program like a miss while offline."""
        if not self.monitor.is_attended:
            self._verdicts.clear()
            return
        root = version.content.root
        if root not in self._verdicts:
            ranked = await self._ranks.in_order([(volume.id, version.fid)])
            item = self._if_trying(Candidate(volume, version, ranked[0][0] if ranked else 0))
            if item is None:
                return
            if len(self._verdicts) >= _MAX_VERDICTS:
                del self._verdicts[next(iter(self._verdicts))]
            self._verdicts[root] = self._tasks.spawn(self._ask_about_miss(item, root))
        if not await asyncio.shield(self._verdicts[root]):
            raise error(errno.ETIMEDOUT)

    async def approve(self, files: Sequence[Candidate], occasion: Occasion) -> Sequence[Candidate]:
        """For a hoard walk."""
        self._hushed -= {v.id for v in self._volumes if v.policy.state() is State.CONNECTED}
        if occasion is not Occasion.DEMAND:
            files = [file for file in files if not file.volume.policy.is_metered]
        if not self.monitor.is_attended and not self._hushed:
            return files
        asked: list[tuple[Candidate, Item]] = []
        refused = set()
        for count, file in enumerate(files, 1):
            if item := self._if_trying(file):
                if file.volume.id in self._hushed and occasion is not Occasion.DEMAND:
                    refused.add(file.key)
                else:
                    asked.append((file, item))
            if count % _SLICE == 0:
                await asyncio.sleep(0)
        items = [item for _, item in asked]
        if items and (answer := await self.monitor.ask(items, True, _WALK_ANSWER_S)):
            chosen = set(answer.fetch)
            refused |= {file.key for n, (file, _) in enumerate(asked) if n not in chosen}
            if answer.until_connected:
                self._hushed.update(file.volume.id for file, _ in asked)
        return [file for file in files if file.key not in refused]

    async def _ask_about_miss(self, item: Item, root: bytes) -> bool:
        answer = await self.monitor.ask([item], False, _MISS_ANSWER_S)
        if answer is None or answer.fetch:
            return True
        asyncio.get_running_loop().call_later(_REFUSAL_LASTS_S, self._verdicts.pop, root, None)
        return False

    def _if_trying(self, file: Candidate) -> Item | None:
        """Describes a fetch that would outlast the user's patience."""
        volume, version, priority = file
        rate_bps, limit_s = volume.policy.receive_bps(), patience_s(priority)
        if volume.policy.state() is not State.WEAK or 8 * file.size_bytes / rate_bps <= limit_s:
            return None
        size_bytes = sum(extent.size for extent in self._contents.missing(version.content))
        if (fetch_s := 8 * size_bytes / rate_bps) <= limit_s:
            return None
        return Item(self._volumes.path(volume.id, version.place), priority, size_bytes, fetch_s)
