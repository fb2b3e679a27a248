"""When each kind of upkeep runs."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from msgspec import DecodeError

from cluster.host import Host
from cluster.protocol import refusals
from cluster.protocol.control import ScrubReport
from cluster.server.charter import Charter
from cluster.server.replication.replicator import Replicator
from cluster.server.replication.supply import Supply
from cluster.server.serving.admission import Admission
from cluster.server.settings import DAY_S, Settings
from cluster.server.storage.replica import Replica
from cluster.server.storage.space import refusing_when_full
from cluster.server.tasks import Pace
from cluster.server.upkeep.collection import Collection
from cluster.server.upkeep.expiry import due_keys
from cluster.server.upkeep.scrubbing import Scrub
from cluster.server.upkeep.trimming import trim
from cluster.volume.ids import WRITER_BYTES, Writer
from cluster.volume.records import Expire
from rpc2 import Refused

log = logging.getLogger("vice")


class Upkeep:
    """Long periods follow the wall clock, so that a server that restarts often still gets round."""

    def __init__(
        self,
        charter: Charter,
        replica: Replica,
        replicator: Replicator,
        admission: Admission,
        supply: Supply,
        host: Host,
        settings: Settings,
    ) -> None:
        self._charter = charter
        self._replica = replica
        self._replicator = replicator
        self._admission = admission
        self._supply = supply
        self._host = host
        self._settings = settings
        self._writer = Writer(host.rng.randbytes(WRITER_BYTES))

    async def keep_trimming(self) -> None:
        await self._repeat(self.trim)

    async def keep_tidying(self) -> None:
        await self._repeat(self._tidy)

    async def trim(self) -> None:
        before_ns = self._ago_ns(self._hurried(self._settings.trim_age_s))
        await trim(self._charter, self._replica, self._replicator, before_ns, Pace(self._settings))

    async def expire(self) -> None:
        history_ns = self._ago_ns(self._charter.volume.history_days * DAY_S)
        traces_ns = min(history_ns, self._ago_ns(self._settings.trace_life_s))
        async for lot in due_keys(self._replica, history_ns, traces_ns, Pace(self._settings)):
            store_id = self._writer.store_id()
            record = Expire(store_id, self._host.now_ns(), lot, history_ns, traces_ns)
            await self._admission.admit_own(record)

    async def collect(self) -> None:
        self._replica.staged.clear()  # left by a state transfer that was given up
        grace_s = self._hurried(self._settings.chunk_grace_s)
        await Collection(self._replica, self._host.rng, self._settings).run(grace_s)

    async def scrub(self) -> ScrubReport:
        replica = self._replica
        report = await Scrub(replica, self._supply.complete, self._settings).run()
        replica.amend(scrubbed_ns=self._host.now_ns(), damaged=report.needs_refill)
        for fault in report.faults:
            log.error("%s is damaged: %s", self._charter.name, fault)
        return report

    async def _repeat(self, work: Callable[[], Awaitable[None]]) -> None:
        while True:
            await asyncio.sleep(self._settings.trim_period_s)
            if not self._replica.is_whole:
                continue
            try:
                with refusing_when_full():
                    await work()
            except Refused as refusal:
                is_passing = refusal.code in (refusals.UNAVAILABLE, refusals.NO_SPACE)
                level = logging.INFO if is_passing else logging.WARNING
                log.log(level, "the upkeep of %s must wait: %s", self._charter.name, refusal)
            except DecodeError as error:
                self._replica.note_damage(error)

    async def _tidy(self) -> None:
        replica, settings = self._replica, self._settings
        if not replica.header.scrubbed_ns:
            replica.amend(scrubbed_ns=self._host.now_ns(), collected_ns=self._host.now_ns())
        if self._is_due(replica.header.scrubbed_ns, settings.scrub_period_s):
            await self.scrub()
        if replica.header.damaged or not replica.is_whole:
            return
        if self._is_due(replica.header.collected_ns, self._hurried(settings.collect_period_s)):
            await self.collect()
            if self._leads():
                await self.expire()
            replica.amend(collected_ns=self._host.now_ns())

    def _leads(self) -> bool:
        """Expiry by several members would be harmless, but wasted."""
        heard, own = self._replicator.heard(), self._charter.server
        return own == next((n for n in self._charter.vsg if n == own or heard.get(n)), None)

    def _hurried(self, period_s: float) -> float:
        return min(period_s, self._settings.hurried_s) if self._replica.space.is_full else period_s

    def _is_due(self, last_ns: int, period_s: float) -> bool:
        return abs(self._host.now_ns() - last_ns) >= period_s * 1e9

    def _ago_ns(self, age_s: float) -> int:
        return max(0, self._host.now_ns() - int(age_s * 1e9))
