"""Venus without its front ends: the parts, wired together in one place."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from cluster.host import Host
from cluster.protocol.configuration import ServerAddress
from cluster.volume.objects import Content, Object
from cluster.volume.records import Origin, TreeRecord
from cluster.volume.view import ConflictView
from rpc2 import Identity, LinkDown, Network, Refused
from venus_agent.advice.advisor import Advisor
from venus_agent.cache.conflicts import Listener
from venus_agent.cache.lineage import trim_lineage
from venus_agent.cache.pruning import prune
from venus_agent.cache.store import Cache
from venus_agent.files.attributes import AttributeOperations
from venus_agent.files.browsing import Browser
from venus_agent.files.filesystem import Files
from venus_agent.files.handles import Handles
from venus_agent.files.names import NameOperations
from venus_agent.files.nodes import Nodes
from venus_agent.files.publisher import Publisher
from venus_agent.files.recovery import recover_drafts
from venus_agent.hoard.database import HoardDatabase
from venus_agent.hoard.misses import Misses
from venus_agent.hoard.walker import Walker
from venus_agent.local import LocalVolume
from venus_agent.remote.servers import Servers
from venus_agent.repair.blocking import Blocking
from venus_agent.settings import Settings
from venus_agent.tasks import Tasks, Worker
from venus_agent.transactions.manager import Transactions
from venus_agent.transactions.model import Core
from venus_agent.vfs import KernelCache
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes


class Shortfall(NamedTuple):
    """Why a volume is not in sync."""

    volume: str
    reason: str


class Venus:
    """Make it on the event loop, then `start` it. It needs neither FUSE nor a network to work."""

    def __init__(
        self,
        host: Host,
        network: Network,
        identity: Identity,
        contacts: tuple[ServerAddress, ...],
        kernel: KernelCache,
        settings: Settings,
        on_failure: Callable[[BaseException], None],
    ) -> None:
        self.host = host
        self.identity = identity
        self.settings = settings
        self.kernel = kernel
        self.tasks = tasks = Tasks(on_failure)
        self.conflict_listeners: list[Listener] = []
        self.resolver_listeners: list[Callable[[int, ConflictView], None]] = []
        """Each hears, with the volume, that a rule has just settled a conflict."""
        self.record_listeners: list[Callable[[int, TreeRecord], None]] = []
        self.notices: list[Callable[[], Iterable[str]]] = []
        """Each gives lines for `venus status`."""
        self.cache = cache = Cache(host, settings, self._relieve)
        self.servers = servers = Servers(host, network, cache.database, tasks, contacts)
        self.nodes = nodes = Nodes(kernel)
        self.volumes = volumes = Volumes(cache.database, servers, self._make_volume)
        self.misses = Misses(host, cache.database, volumes.path)
        self.hoard = HoardDatabase(cache.database)
        self.walker = Walker(self.hoard, volumes, cache, settings, servers.changed)
        self.advisor = Advisor(volumes, cache, tasks)
        self.walker.advisor = self.advisor.approve
        self.publisher = publisher = Publisher(cache, nodes, host, settings, tasks)
        handles = Handles(cache, nodes, publisher, self.advisor, host, settings)
        names = NameOperations(nodes, handles, publisher, cache.room, host)
        attributes = AttributeOperations(nodes, handles, cache.room, host, settings)
        browser = Browser(nodes, volumes)
        self.files = Files(nodes, volumes, servers, browser, names, attributes, handles, cache.room)
        blocking = Blocking(volumes, nodes)
        self.conflict_listeners.append(blocking.conflict_changed)
        servers.atlas_changed.listen(blocking.atlas_changed)
        cache.evictor.fallbacks.append(self._outdated_copies_of)
        core = Core(host, settings, cache, servers, volumes, self.advisor, tasks, self._quiesce)
        self.transactions = Transactions(core)
        self.notices.append(self.transactions.notices)

    def start(self) -> None:
        self.servers.start()
        self.volumes.open_all()
        self.transactions.start()
        recover_drafts(self.cache.drafts.all(), self.volumes, self.nodes, self.publisher)
        self.servers.changed.fire()
        self.tasks.spawn(Worker("saving the cache", self._checkpoint).run())
        self.tasks.spawn(Worker("tidying the cache", self._tidy).run())
        self.tasks.spawn(Worker("pruning the cache", self._prune).run())
        self.tasks.spawn(self.walker.worker.run())

    async def stop(self) -> None:
        await self.publisher.idle()
        self.misses.save()
        self.servers.stop()
        await self.tasks.stop()
        with suppress(OSError):
            for volume in self.volumes:
                volume.attachment.stop()
                volume.local.log.set_sending(False)
            await self.cache.checkpoint()
        self.cache.close()

    async def sync(self) -> list[Shortfall]:
        """Probes, sends everything whatever its age, and revalidates."""
        await self._quiesce()
        had_transactions = self.transactions.are_waiting
        await self.servers.probe()
        if self.volumes.root() is None:
            return [Shortfall("root", "no server has been reached yet")]
        found = await asyncio.gather(*map(_sync, self.volumes))
        if had_transactions or self.transactions.are_waiting:
            await self.transactions.settle()
            found = await asyncio.gather(*map(_sync, self.volumes))
        await self.kernel.settle()
        return [shortfall for shortfall in found if shortfall]

    async def _quiesce(self) -> None:
        await self.kernel.settle()
        await self.publisher.idle()

    def _make_volume(self, id: int) -> Volume:
        origin = Origin(self.identity.user, self.identity.name)
        local = LocalVolume(id, self.host, origin, self.cache, self.nodes, self.conflict_listeners)
        local.recorder.listeners = self.record_listeners
        volume = Volume(local, self.servers, self.misses, self.host, self.settings, self.tasks)

        async def on_urgent_break() -> None:
            # The volume stays stale, and its own worker reports the cause and tries again.
            with suppress(LinkDown, Refused, OSError):
                await volume.coherence.refresh()
            await self.kernel.settle()

        volume.attachment.on_urgent_break = on_urgent_break
        return volume

    def _outdated_copies_of(self, volume: int, obj: Object) -> Iterable[Content]:
        if not self.cache.contents.is_complete(obj.content):
            copies = (self.volumes.get(volume).local.outdated.of(p, obj.content) for p in obj.links)
            yield from [copy.object.content for copy in copies if copy]

    async def _relieve(self) -> bool:
        if any(node.file and node.file.folding for node in self.nodes.open.values()):
            await self.publisher.idle()
            return True
        for volume in self.volumes:
            if await volume.relieve():
                return True
        return False

    async def _checkpoint(self) -> float:
        await self.cache.checkpoint()
        return self.settings.checkpoint_s

    async def _prune(self) -> float:
        async with self.walker.naming:
            volumes = [volume.local for volume in self.volumes]
            await prune(volumes, self.nodes.current, self.settings.cache_objects)
        return self.settings.hoard_walk_s

    async def _tidy(self) -> float:
        self.publisher.retry()
        self.misses.save()
        trim_lineage(self.cache.database)
        await self.cache.room.tidy()
        return self.settings.checkpoint_s


async def _sync(volume: Volume) -> Shortfall | None:
    log = volume.local.log
    try:
        lacking = await volume.sync()
    except (LinkDown, Refused, OSError) as failure:
        # A volume that was deleted, and has no work here, is nothing to wait for.
        is_gone = not volume.attachment.location.vsg and not len(log)
        return None if is_gone else Shortfall(volume.name, str(failure))
    if refusal := next((p.refusal for p in log.unacknowledged() if p.refusal), None):
        return Shortfall(volume.name, f"the server refused a change: {refusal.message}")
    if log.gates:
        return Shortfall(volume.name, "a transaction is still pending (see `venus txn list`)")
    if lacking:
        return Shortfall(volume.name, f"{', '.join(lacking)} could not take all changes")
    return None
