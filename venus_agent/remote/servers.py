"""The links to the servers, and the atlas that says which server holds what."""

import asyncio
import logging
from collections.abc import Awaitable
from contextlib import suppress
from typing import Protocol

from cluster.host import Host
from cluster.protocol import refusals
from cluster.protocol.caching import BREAK, MAX_PAGE_ROWS, VALIDATE, Break, Standing, Validate
from cluster.protocol.configuration import Atlas, ServerAddress, VolumeLocation
from rpc2 import Call, Connection, Link, LinkDown, Network, Refused, Service
from venus_agent.cache.database import CacheDatabase
from venus_agent.remote.gauge import Gauge
from venus_agent.remote.preferences import Preferences
from venus_agent.remote.roster import Roster
from venus_agent.tasks import Signal, Tasks, Worker

log = logging.getLogger(__name__)

_REVIEW_S = 2.0
_REFUSED_PAUSE_S = 5.0


class Follower(Protocol):
    """A volume, as far as the links are concerned."""

    def stamp_for(self, server: str) -> bytes | None:
        """Its stamp, if it would use this server."""

    def needed_servers(self) -> tuple[str, ...]: ...
    def choose(self) -> None: ...
    def validated(self, server: str, is_current: bool) -> None: ...
    def broken(self, server: str, urgent: bool) -> Awaitable[None]: ...


class Servers:
    """A link counts once it is greeted: one call that validates every volume that it can."""

    def __init__(
        self,
        host: Host,
        network: Network,
        database: CacheDatabase,
        tasks: Tasks,
        contacts: tuple[ServerAddress, ...],
    ) -> None:
        self.changed = Signal()
        self.atlas_changed = Signal()
        self.followers: dict[int, Follower] = {}
        self.links: dict[str, Link] = {}
        self.refusals: dict[str, Refused] = {}
        """Why servers that can be reached will not talk to this laptop."""
        self._host = host
        self._network = network
        self._db = database
        self._tasks = tasks
        self._contacts = contacts
        self._greeted: dict[str, Connection] = {}
        self.preferences = Preferences(database)
        self.preferences.changed.listen(self.changed.fire)
        self.gauge = Gauge(database, self.preferences, self.links)
        self.roster = Roster(
            self.links,
            self._make_link,
            self._needed,
            self.connection,
            self.gauge,
            self.changed,
            tasks,
        )
        self._service = Service()
        self._service.add(BREAK, self._on_break)
        self._adopt(database.fact("atlas", Atlas, Atlas(0, 0, (), (), ())))
        self._saved_atlas = self.atlas
        self.disconnected_by_choice = database.fact("disconnected", bool, False)

    @property
    def settling(self) -> bool:
        """Whether a first answer is still awaited, so that it is too early to say "offline"."""
        return self.roster.settling

    def location(self, volume: int) -> VolumeLocation | None:
        return self._locations.get(volume)

    def connection(self, name: str) -> Connection | None:
        connection = self._greeted.get(name)
        return connection if connection and connection.is_open else None

    def start(self) -> None:
        self._tasks.spawn(Worker("watching the links", self._review).run())
        if not self.disconnected_by_choice:
            self.roster.start()

    def stop(self) -> None:
        self.roster.stop()

    def set_disconnected(self, disconnected: bool) -> None:
        self._db.set_fact("disconnected", disconnected)
        self.disconnected_by_choice = disconnected
        if disconnected:
            self.roster.stop()
        else:
            self.roster.start()

    async def probe(self) -> None:
        """Finds out now which of the servers that are needed answer."""
        await asyncio.gather(*(link.probe() for link in self.links.values()))
        await asyncio.gather(*map(self._greet_again, list(self.links.values())))
        while self.settling:
            await self.changed.wait()

    def refused_by(self, name: str, refusal: Refused) -> None:
        self.refusals[name] = refusal
        if self._greeted.pop(name, None):
            self._tasks.spawn(self._greet_later(self.links[name]))
        self.changed.fire()

    async def _review(self) -> float:
        """Estimates change without notice, and a volume's needs with them."""
        for follower in list(self.followers.values()):
            follower.choose()
        self.roster.review()
        with suppress(OSError):  # a full disk
            self.gauge.remember()
        self._save_atlas()
        return _REVIEW_S

    def _save_atlas(self) -> None:
        if self.atlas is not self._saved_atlas:
            with suppress(OSError):  # a full disk; the next review tries again
                self._db.set_fact("atlas", self.atlas)
                self._saved_atlas = self.atlas

    def _needed(self) -> list[str]:
        root = self.atlas.root_volume
        if root in self.followers:
            names = [*self.followers[root].needed_servers()]
        else:
            names = list(location.vsg if (location := self.location(root)) else self._addresses)
        for follower in self.followers.values():
            names += follower.needed_servers()
        return [name for name in dict.fromkeys(names) if name in self._addresses]

    def _make_link(self, name: str) -> Link:
        addresses, rng = self._addresses[name], self._host.rng
        link = Link(self._network, name, addresses, self._service, rng, self._on_link)
        link.estimates = self.gauge.estimates(name)
        return link

    def _on_link(self, link: Link) -> None:
        if link.connection:
            self.roster.attempt(self._greet(link.name, link.connection))
            return
        if self._greeted.pop(link.name, None) and self.roster.is_dialled(link.name):
            self.roster.lost(link)
            # The laptop's own link may have failed. Then the others should not each cost a wait.
            for other in self._greeted.values():
                self._tasks.spawn(_ping(other))
        self.changed.fire()

    async def _greet(self, name: str, connection: Connection) -> None:
        offers = [(id, follower.stamp_for(name)) for id, follower in self.followers.items()]
        stamps = tuple((id, stamp) for id, stamp in offers if stamp)[:MAX_PAGE_ROWS]
        try:
            reply = await connection.call(VALIDATE, Validate(self.atlas.number, stamps))
        except LinkDown:
            return
        except Refused as refusal:
            if refusal.code != refusals.UNAVAILABLE and name not in self.refusals:
                log.warning("%s refuses this laptop: %s", name, refusal)
            self._greeted[name] = connection
            self.refused_by(name, refusal)
            return
        self.refusals.pop(name, None)
        self._greeted[name] = connection
        if reply.atlas and reply.atlas.number > self.atlas.number:
            self._adopt(reply.atlas)
            self.atlas_changed.fire()
            self._save_atlas()
        for (id, _), standing in zip(stamps, reply.standings, strict=False):
            self.followers[id].validated(name, standing is Standing.CURRENT)

    async def _greet_again(self, link: Link) -> None:
        if link.connection and link.name in self.refusals:
            self.roster.attempt(self._greet(link.name, link.connection))

    async def _greet_later(self, link: Link) -> None:
        await asyncio.sleep(_REFUSED_PAUSE_S)
        if link.connection and not self.connection(link.name):
            await self._greet(link.name, link.connection)
            self.changed.fire()

    def _adopt(self, atlas: Atlas) -> None:
        self.atlas = atlas
        self._locations = {volume.id: volume for volume in atlas.volumes}
        self._addresses = {
            server.name: server.addresses for server in atlas.servers or self._contacts
        }
        for name, link in list(self.links.items()):
            if name in self._addresses:
                link.addresses = self._addresses[name]
            else:
                self.roster.rest(name)
                del self.links[name]

    async def _on_break(self, call: Call, request: Break) -> None:
        if request.volume is None:
            self.roster.attempt(self._greet(call.peer.name, call.connection))
        elif follower := self.followers.get(request.volume):
            await follower.broken(call.peer.name, request.urgent)


async def _ping(connection: Connection) -> None:
    with suppress(LinkDown):
        await connection.ping()
