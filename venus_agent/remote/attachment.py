"""Which of a volume's servers is in use. Any one that can be reached will do."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from cluster.protocol import refusals
from cluster.protocol.configuration import VolumeLocation
from rpc2 import Connection, LinkDown, Priority, Procedure, Refused
from venus_agent.cache.stamps import Stamps
from venus_agent.remote.servers import Servers
from venus_agent.tasks import Signal
from venus_agent.telemetry.meters import Meters

Req = TypeVar("Req")
Rep = TypeVar("Rep")

_SHUN_S = 2.0


class Session:
    """One volume's use of one connection. A server that cannot serve it counts as a lost link."""

    def __init__(
        self, server: str, connection: Connection, give_up: Callable[[str, Refused], None]
    ) -> None:
        self.server = server
        self.connection = connection
        self.tick = 0
        """How far the cache has followed this server's changes."""
        self.is_validated = False
        """The server has vouched for the cache's stamp."""
        self.is_reconciled = False
        """It is known which of the records that were sent earlier this server has."""
        self._give_up = give_up

    async def call(
        self, procedure: Procedure[Req, Rep], request: Req, priority: Priority = Priority.FOREGROUND
    ) -> Rep:
        try:
            return await self.connection.call(procedure, request, priority)
        except Refused as refusal:
            raise self.judge(refusal) from None

    def judge(self, refusal: Refused) -> Exception:
        if refusal.code in (refusals.UNAVAILABLE, refusals.UNAUTHORISED, refusals.EXPIRED):
            self._give_up(self.server, refusal)
            return LinkDown(f"{self.server}: {refusal}")
        return refusal


class Attachment:
    """Implements `Follower`."""

    def __init__(self, volume: int, servers: Servers, stamps: Stamps) -> None:
        self.volume = volume
        self.session: Session | None = None
        self.changed = Signal()
        """The session began or ended, the AVSG changed, or the link became weak or strong."""
        self.went_stale = Signal()
        self.is_stale = True
        """No callback vouches for the cache."""
        self.turn = asyncio.Lock()
        """Held from asking for news to installing it, so that older news never comes last."""
        self.on_urgent_break: Callable[[], Awaitable[None]] | None = None
        self.meters = Meters()
        self._servers = servers
        self._stamps = stamps
        self._shunned: dict[str, asyncio.TimerHandle] = {}
        self._offered: dict[str, bytes] = {}
        self._wanting_all = 0
        self._needs: tuple[str, ...] = ()
        self._reported: tuple[object, ...] = ()
        servers.followers[volume] = self
        servers.changed.listen(self.choose)

    @property
    def location(self) -> VolumeLocation:
        return self._servers.location(self.volume) or VolumeLocation(
            self.volume, f"#{self.volume}", ()
        )

    @property
    def is_offline(self) -> bool:
        return self.session is None and not self._servers.settling

    @property
    def is_weak(self) -> bool:
        session = self.session
        return session is not None and self._servers.gauge.is_weak(self.volume, session.server)

    @property
    def spares_servers(self) -> bool:
        """Whether some of the VSG were left undialled, to spare a weak link."""
        return any(map(self._servers.roster.is_resting, self.location.vsg))

    def needed_servers(self) -> tuple[str, ...]:
        vsg = self.location.vsg
        in_use = (self.session.server,) if self.session else ()
        first = next((name for name in (*in_use, *vsg) if name in vsg and self._usable(name)), None)
        is_enough = first and self._servers.gauge.is_weak(self.volume, first)
        return (first,) if first and is_enough and not self._wanting_all else vsg

    @asynccontextmanager
    async def whole_vsg(self) -> AsyncIterator[None]:
        """Within it, every server of the volume has been tried, however weak the link."""
        self._wanting_all += 1
        try:
            if self.spares_servers:
                self._servers.roster.review()
                while self._servers.settling:
                    await self._servers.changed.wait()
            yield
        finally:
            self._wanting_all -= 1

    def avsg(self) -> list[Session]:
        """The servers that can serve the volume now, the one in use first."""
        others = [
            Session(name, connection, self._give_up)
            for name in self.location.vsg
            if (connection := self._usable(name))
            and not (self.session and self.session.server == name)
        ]
        return [self.session, *others] if self.session else others

    async def attached(self) -> Session | None:
        """Waits only while a first answer is awaited."""
        self.choose()
        while self.session is None and self._servers.settling:
            await self._servers.changed.wait()
        return self.session

    def choose(self, preferred: str | None = None) -> None:
        """Stays with the server in use while it can, as a change may cost a validation."""
        vsg = self.location.vsg
        session = self.session
        stays = (
            session and session.server in vsg and self._usable(session.server) is session.connection
        )
        if not stays or preferred:
            self.session = None
            for name in (preferred, *vsg) if preferred else vsg:
                if connection := self._usable(name):
                    self.session = Session(name, connection, self._give_up)
                    break
            if self.session:
                self._stamps.new_connection()
            self.is_stale = True
        if (needs := self.needed_servers()) != self._needs:
            self._needs = needs
            self._servers.roster.review()
        report = (self.session, self.is_offline, self.is_weak, *map(self._usable, vsg))
        if report != self._reported:
            self._reported = report
            self.changed.fire()

    def start_over(self) -> None:
        self.session = None
        self.choose()

    def forgive(self) -> None:
        """Tries again, now, the servers that could not serve the volume a moment ago."""
        for name in list(self._shunned):
            self._pardon(name)

    def mark_stale(self) -> None:
        self.is_stale = True
        self.went_stale.fire()

    def stamp_for(self, server: str) -> bytes | None:
        if self.session or server not in self.location.vsg or self._stamps.glimpses:
            return None
        self._offered[server] = self._stamps.stamp
        return self._stamps.stamp

    def validated(self, server: str, is_current: bool) -> None:
        offered = self._offered.pop(server, None)
        if self.session is None:
            self.meters.current_validations += is_current
            self.meters.stale_validations += not is_current
            self.choose(server)
            if self.session and self.session.server == server and is_current:
                self.session.is_validated = (
                    offered == self._stamps.stamp and not self._stamps.glimpses
                )
                self.is_stale = not self.session.is_validated

    async def broken(self, server: str, urgent: bool) -> None:
        # The break can overtake the reply that granted the callback.
        self._offered.pop(server, None)
        if self.session and self.session.server == server:
            self.meters.breaks += 1
            self.mark_stale()
            if urgent and self.on_urgent_break:
                await self.on_urgent_break()

    def stop(self) -> None:
        for timer in self._shunned.values():
            timer.cancel()

    def _usable(self, name: str) -> Connection | None:
        return None if name in self._shunned else self._servers.connection(name)

    def _give_up(self, name: str, refusal: Refused) -> None:
        if refusal.code != refusals.UNAVAILABLE:
            self._servers.refused_by(name, refusal)
        elif name not in self._shunned:
            self._shunned[name] = asyncio.get_running_loop().call_later(_SHUN_S, self._pardon, name)
            self.choose()

    def _pardon(self, name: str) -> None:
        self._shunned.pop(name).cancel()
        self.choose()
