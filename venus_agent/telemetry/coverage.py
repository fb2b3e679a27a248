"""How much of the hoard is cached. Counting reads the whole hoard, so it waits for a lull."""

import asyncio

from cluster.protocol.reports import CacheReport
from venus_agent.hoard.survey import survey
from venus_agent.venus import Venus

_MIN_REST_S = 10.0
_REST_PER_WORK = 100
_MAX_WAIT_FOR_LULL_S = 600.0


class Coverage:
    def __init__(self, venus: Venus) -> None:
        self.counts = (0, 0)
        """Hoarded files, and those of them that are missing."""
        self._venus = venus
        self._edits = 0
        self._seen: object = None
        self._counted: object = None
        self._rested_s = asyncio.get_running_loop().time()
        venus.hoard.edited.listen(self._on_edit)

    def report(self) -> CacheReport:
        room = self._venus.cache.room
        return CacheReport(max(room.used_bytes, 0), room.limit_bytes, *self.counts)

    async def refresh(self) -> None:
        venus, now_s = self._venus, asyncio.get_running_loop().time
        stamps = [volume.local.stamps.stamp for volume in venus.volumes]
        earlier, self._seen = self._seen, (self._edits, venus.cache.room.used_bytes, stamps)
        patience_s = 0 if self._seen == earlier else _MAX_WAIT_FOR_LULL_S
        if self._seen == self._counted or now_s() < self._rested_s + patience_s:
            return
        self._counted, start_s = self._seen, now_s()
        if venus.hoard.all():
            found = await survey(venus.volumes, venus.cache, venus.hoard, venus.walker.mount, {})
            # A directory that was never listed is missing too, though its files are unknown.
            unlisted = sum(missing.size_bytes is None for missing in found.missing)
            self.counts = found.files + unlisted, len(found.missing)
        else:
            self.counts = 0, 0
        self._rested_s = now_s() + max(_MIN_REST_S, _REST_PER_WORK * (now_s() - start_s))

    def _on_edit(self) -> None:
        self._edits += 1
