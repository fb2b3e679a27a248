"""Keeping acknowledged records until they are safe, and carrying them where servers cannot.

A record is safe once two replicas have it (one, in a VSG of one), as have all that this laptop
can reach.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from cluster.protocol.reintegration import AWAIT_REPLICAS, REINTEGRATE, AwaitReplicas, Reintegrate
from rpc2 import LinkDown, Priority, Refused
from venus_agent.cml.log import Pending
from venus_agent.local import LocalVolume
from venus_agent.remote.applied import unapplied
from venus_agent.remote.attachment import Attachment, Session
from venus_agent.remote.policy import Policy, State
from venus_agent.remote.uploader import Uploader
from venus_agent.settings import Settings
from venus_agent.tasks import Worker

_PACE_S = 0.05
_RECHECK_S = 10.0
_WEAK_RECHECK_S = 60.0
_SLOW_PEER_ROUNDS = 5


class Spreader:
    def __init__(
        self,
        local: LocalVolume,
        attachment: Attachment,
        policy: Policy,
        uploader: Uploader,
        settings: Settings,
    ) -> None:
        self.worker = Worker("replication", self._step)
        self.settled_for_one = 0
        """How many records a full cache has let go of while only one server had them."""
        self._local = local
        self._log = local.log
        self._attachment = attachment
        self._policy = policy
        self._uploader = uploader
        self._settings = settings
        self._turn = asyncio.Lock()
        self._connections: dict[str, object] = {}
        self._log.advanced.listen(self.worker.wake)
        attachment.changed.listen(self._on_avsg_change)

    async def spread(self, carry: bool = True) -> list[str]:
        """Gives the reachable servers that still lack something."""
        async with self._turn:
            self._retire()
            session = self._attachment.session
            pendings = self._log.acknowledged()
            if session is None or not session.is_reconciled or not pendings:
                return []
            await self._await_peers(session, pendings)
            for other in self._attachment.avsg()[1:] if carry else ():
                with suppress(LinkDown, Refused):
                    await self._carry(other, pendings)
            self._retire()
            pendings = list(filter(self._log.holds, pendings))
            names = (each.server for each in self._attachment.avsg())
            return [name for name in names if any(name not in p.holders for p in pendings)]

    def settle_for_one(self) -> bool:
        held = [pending for pending in self._log.acknowledged() if pending.holders]
        self.settled_for_one += len(held)
        if held:
            self._log.drop(held)
        return bool(held)

    async def _step(self) -> float | None:
        backlog = len(self._log) - self._log.unacknowledged_count
        if not backlog:
            return None
        await asyncio.sleep(_PACE_S + backlog / 10_000)
        is_weak = self._policy.state() is State.WEAK
        await self.spread(carry=not is_weak)
        return _WEAK_RECHECK_S if is_weak else _RECHECK_S

    async def _await_peers(self, session: Session, pendings: list[Pending]) -> None:
        loop = asyncio.get_running_loop()
        patience_s = self._settings.peer_patience_s
        vouched = [pending for pending in pendings if session.server in pending.holders]
        for _ in range(_SLOW_PEER_ROUNDS):
            started_s = loop.time()
            request = AwaitReplicas(self._local.id, patience_s)
            holders = await session.call(AWAIT_REPLICAS, request, Priority.REINTEGRATION)
            for pending in vouched:
                pending.holders = tuple(dict.fromkeys((*pending.holders, *holders)))
            # An answer before the time is up means that no other peer is on its way.
            if loop.time() - started_s < patience_s or all(map(self._safety(), vouched)):
                return

    async def _carry(self, session: Session, pendings: list[Pending]) -> None:
        pendings = [p for p in pendings if session.server not in p.holders and self._log.holds(p)]
        size = self._settings.batch_records
        for page in (pendings[start : start + size] for start in range(0, len(pendings), size)):
            lacking = await unapplied(session, self._local.id, [pending.id for pending in page])
            batch = [
                pending for pending in page if pending.id in lacking and self._log.holds(pending)
            ]
            if batch:
                records = tuple(map(self._log.record, batch))
                parcel = await self._uploader.upload(session, records, thorough=True)
                request = Reintegrate(
                    self._local.id, records, self._local.stamps.clock, b"", parcel
                )
                reply = await session.call(REINTEGRATE, request, Priority.REINTEGRATION)
                self._local.stamps.saw_clock(reply.position.clock)
                lacking -= {pending.id for pending in batch[: reply.admitted]}
            for pending in page:
                if pending.id not in lacking:
                    pending.holders = tuple(dict.fromkeys((*pending.holders, session.server)))
            if lacking:
                return

    def _safety(self) -> Callable[[Pending], bool]:
        vsg = set(self._attachment.location.vsg)
        reachable = {session.server for session in self._attachment.avsg()}
        copies = 1 if len(vsg) == 1 else 2
        return lambda p: (
            len(vsg.intersection(p.holders)) >= copies and reachable.issubset(p.holders)
        )

    def _retire(self) -> None:
        if safe := list(filter(self._safety(), self._log.acknowledged())):
            self._log.drop(safe)
            self._local.cache.room.freed(1)

    def _on_avsg_change(self) -> None:
        """A server that went away, or came back, may have lost its disk in between."""
        now: dict[str, object] = {each.server: each.connection for each in self._attachment.avsg()}
        changed = {
            name
            for name in (*now, *self._connections)
            if now.get(name) is not self._connections.get(name)
        }
        self._connections = now
        for pending in self._log.acknowledged() if changed else ():
            pending.holders = tuple(name for name in pending.holders if name not in changed)
        self.worker.wake()
