"""Watching a volume's replicas from the laptop's side, which may see what they cannot."""

import asyncio

from cluster.host import Host
from cluster.protocol.caching import PROBE, RESOLVE, OfVolume, Probed
from cluster.protocol.reintegration import AWAIT_REPLICAS, AwaitReplicas
from rpc2 import Priority, Procedure, Refused, multi_call
from venus_agent.local import LocalVolume
from venus_agent.remote.attachment import Attachment, Session
from venus_agent.remote.coherence import Coherence
from venus_agent.remote.inspector import Inspector
from venus_agent.remote.offers import Offer, is_stranded
from venus_agent.remote.policy import Policy, State
from venus_agent.remote.reintegrator import Reintegrator
from venus_agent.settings import Settings
from venus_agent.tasks import Worker

_SETTLE_S = 1.0
_BEHIND_RECHECK_S = 5.0


class Prober:
    def __init__(
        self,
        local: LocalVolume,
        attachment: Attachment,
        policy: Policy,
        inspector: Inspector,
        coherence: Coherence,
        reintegrator: Reintegrator,
        host: Host,
        settings: Settings,
    ) -> None:
        self.worker = Worker("probing", self._step)
        self.space: Probed | None = None
        self._local = local
        self._attachment = attachment
        self._policy = policy
        self._inspector = inspector
        self._coherence = coherence
        self._reintegrator = reintegrator
        self._host = host
        self._settings = settings
        self._turn = asyncio.Lock()
        attachment.changed.listen(self.worker.wake)
        inspector.found_behind.listen(self.worker.wake)
        reintegrator.on_sent.append(lambda sent: self.worker.wake() if sent.refusal else None)

    async def resolve(self) -> dict[str, bytes]:
        """Has the replicas resolve if they differ. Gives the stamp of each that answered."""
        stamps = await self._ask_all(PROBE)
        if len(set(stamps.values())) > 1:
            await self._ask_all(RESOLVE)
            stamps = await self._ask_all(PROBE)
        return stamps

    async def is_spokesman(self, session: Session) -> bool:
        """Whether one server and all its peers are in step, so that they need not be dialled."""
        await session.call(RESOLVE, OfVolume(self._local.id))
        request = AwaitReplicas(self._local.id, self._settings.peer_patience_s)
        holders = await session.call(AWAIT_REPLICAS, request)
        return set(self._attachment.location.vsg).issubset(holders)

    async def mend(self) -> None:
        """Deals with a server that is behind the cache: another may not be, or all may be."""
        if not self._is_ahead():
            return
        async with self._turn, self._attachment.whole_vsg():
            if not self._is_ahead():
                return
            stamps = await self.resolve()
            session = self._attachment.session
            # Only a refusal that comes after the replicas were seen to agree proves a loss.
            self._reintegrator.retry()
            await self._reintegrator.drain()
            await self._coherence.refresh()
            if session is None or session is not self._attachment.session or not self._is_ahead():
                return
            if len(set(stamps.values())) > 1:
                self._move_on(session.server, stamps)
            elif stamps.keys() == set(self._attachment.location.vsg):
                await Offer(self._local, self._host, session).make(self._inspector.behind)
                self._inspector.behind.clear()

    async def _step(self) -> float | None:
        if self._attachment.session is None:
            return None
        await asyncio.sleep(_SETTLE_S)
        if self._is_ahead():
            await self.mend()
            await asyncio.sleep(_BEHIND_RECHECK_S)
            return 0
        if self._policy.state() is State.CONNECTED:
            self._return_to_preferred(await self.resolve())
        return self._settings.probe_s

    def _is_ahead(self) -> bool:
        return bool(self._inspector.behind) or any(
            map(is_stranded, self._local.log.unacknowledged())
        )

    def _move_on(self, current: str, stamps: dict[str, bytes]) -> None:
        """Unsent work is stuck here, so a server that differs is worth a validation."""
        if any(map(is_stranded, self._local.log.unacknowledged())):
            others = [name for name, stamp in stamps.items() if stamp != stamps.get(current)]
            self._attachment.choose(self._host.rng.choice(others))

    def _return_to_preferred(self, stamps: dict[str, bytes]) -> None:
        """When all laptops use one server, its order is the log's, and nothing is ever undone."""
        session = self._attachment.session
        first = next((name for name in self._attachment.location.vsg if name in stamps), None)
        is_free = first and stamps[first] == self._local.stamps.stamp and not len(self._local.log)
        if session and is_free and first != session.server:
            self._attachment.choose(first)

    async def _ask_all(self, procedure: Procedure[OfVolume, Probed]) -> dict[str, bytes]:
        sessions = self._attachment.avsg()
        connections = [session.connection for session in sessions]
        replies = await multi_call(
            connections, procedure, OfVolume(self._local.id), Priority.REINTEGRATION
        )
        stamps = {}
        for session, reply in zip(sessions, replies, strict=True):
            if isinstance(reply, Probed):
                stamps[session.server] = reply.stamp
                if session is self._attachment.session:
                    self.space = reply
            elif isinstance(reply, Refused):
                session.judge(reply)
        return stamps
