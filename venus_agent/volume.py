"""One volume on the laptop: what it holds locally, wired to the parts that talk to servers."""

from contextlib import suppress
from functools import partial

from cluster.host import Host
from cluster.volume.acl import rights_of
from cluster.volume.objects import Object, Place
from rpc2 import LinkDown, Refused
from venus_agent.cml.log import Pending
from venus_agent.hoard.misses import Misses
from venus_agent.local import LocalVolume
from venus_agent.remote.attachment import Attachment
from venus_agent.remote.coherence import Coherence
from venus_agent.remote.fetcher import Fetcher
from venus_agent.remote.forecast import Forecast
from venus_agent.remote.inspector import Inspector
from venus_agent.remote.lister import Lister
from venus_agent.remote.policy import Policy
from venus_agent.remote.prober import Prober
from venus_agent.remote.reintegrator import Reintegrator
from venus_agent.remote.servers import Servers
from venus_agent.remote.spreader import Spreader
from venus_agent.remote.subtree import Subtree
from venus_agent.remote.uploader import Uploader
from venus_agent.remote.watching import Watcher
from venus_agent.settings import Settings
from venus_agent.tasks import Tasks


class Volume:
    def __init__(
        self,
        local: LocalVolume,
        servers: Servers,
        misses: Misses,
        host: Host,
        settings: Settings,
        tasks: Tasks,
    ) -> None:
        self.id = local.id
        self.local = local
        self.tree = local.tree
        self.recorder = local.recorder
        self.attachment = attachment = Attachment(local.id, servers, local.stamps)
        self.meters = attachment.meters
        self.miss = partial(misses.miss, attachment)
        self.policy = policy = Policy(attachment, servers)
        self.lister = Lister(local, attachment, tasks)
        self.fetcher = Fetcher(local, attachment, policy, tasks)
        self.uploader = uploader = Uploader(local, policy, host)
        self.watcher = watcher = Watcher(local, attachment, settings)
        self.inspector = inspector = Inspector(local, attachment)
        self.coherence = Coherence(local, attachment, inspector, watcher)
        self.reintegrator = Reintegrator(local, attachment, policy, uploader, watcher, settings)
        self.forecast = Forecast(local.log, policy, uploader)
        self.reintegrator.on_sent.append(self.forecast.learn)
        servers.preferences.changed.listen(self.reintegrator.reconsider)
        self.spreader = Spreader(local, attachment, policy, uploader, settings)
        self.prober = Prober(
            local, attachment, policy, inspector, self.coherence, self.reintegrator, host, settings
        )
        self._servers = servers
        for worker in (
            self.coherence.follower,
            self.coherence.doubter,
            self.reintegrator.worker,
            self.spreader.worker,
            self.prober.worker,
        ):
            tasks.spawn(worker.run())
        # What is in memory has been loaded afresh, so no server's word about it still counts.
        local.cache.database.on_reset.append(attachment.start_over)

    @property
    def name(self) -> str:
        return self.attachment.location.name

    def rights_in(self, directory: Object) -> int:
        """As last heard. The server judges again when a change reaches it."""
        return rights_of(directory.acl, (self.recorder.origin.user, *self._servers.atlas.groups))

    async def sync(self) -> list[str]:
        """Sends everything and revalidates. Gives the reachable servers that still lack something.

        Raises LinkDown if no server can be reached.
        """
        self.attachment.forgive()
        while True:
            session = await self.attachment.attached()
            if session is None:
                raise LinkDown(f"no server of volume {self.name} can be reached")
            try:
                lacking = await self._sync()
            except LinkDown:
                continue
            if session is self.attachment.session:
                return lacking

    async def _sync(self) -> list[str]:
        self.reintegrator.retry()
        await self.reintegrator.drain()
        session = self.attachment.session
        if session and self.attachment.spares_servers and await self.prober.is_spokesman(session):
            return await self._settle({})
        async with self.attachment.whole_vsg():
            is_worth_probing = len(self.attachment.location.vsg) > 1 or not self.attachment.is_weak
            return await self._settle(await self.prober.resolve() if is_worth_probing else {})

    async def _settle(self, probed: dict[str, bytes]) -> list[str]:
        await self.coherence.refresh(probed)
        position = self.local.log.last_position
        await self.prober.mend()
        if self.local.log.last_position > position:
            await self.reintegrator.drain()
            await self.coherence.refresh()
        return await self.spreader.spread()

    async def send_first(self, place: Place) -> list[Pending]:
        """Sends the changes at and beneath a name, and no others. Gives those that are left."""
        self.attachment.forgive()
        is_changed = Subtree(self.tree, place).is_changed_by
        while await self.attachment.attached():
            left = await self.reintegrator.drain_first(is_changed)
            if self.attachment.session:
                with suppress(LinkDown):
                    await self.spreader.spread(carry=not self.attachment.is_weak)
                return left
        raise LinkDown(f"no server of volume {self.name} can be reached")

    async def confirm(self) -> None:
        """Returns when the servers in reach have all changes so far, or when none is in reach."""
        while await self.attachment.attached():
            with suppress(LinkDown, Refused, OSError):
                await self.reintegrator.drain()
                await self.spreader.spread()
            if self.attachment.session:
                return

    async def relieve(self) -> bool:
        """Lets go of some content that only the log was keeping. Says whether it could."""
        log = self.local.log
        before = len(log), log.unacknowledged_count
        await self.reintegrator.drain(until=lambda: log.unacknowledged_count < before[1])
        with suppress(LinkDown, Refused):
            await self.spreader.spread()
        return (
            len(log) < before[0]
            or log.unacknowledged_count < before[1]
            or self.spreader.settle_for_one()
        )
