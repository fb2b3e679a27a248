"""One replica's dealings with all of its peers."""

import asyncio
from contextlib import suppress

from cluster.protocol import refusals
from cluster.protocol.peers import Phase, Push, Summary, Vector
from cluster.server.charter import Charter
from cluster.server.replication.intake import Intake
from cluster.server.replication.partner import Partner
from cluster.server.replication.peers import Peers
from cluster.server.replication.standing import Heard
from cluster.server.replication.supply import Supply
from cluster.server.replication.vectors import Conversation, covers
from cluster.server.settings import Settings
from cluster.server.storage.replica import Commit, Replica
from cluster.server.tasks import Signal, Tasks
from rpc2 import Call, Connection, Refused


class Replicator:
    """Its partners are the other members, and any former member that has pushed to it."""

    def __init__(
        self,
        charter: Charter,
        replica: Replica,
        peers: Peers,
        supply: Supply,
        tasks: Tasks,
        settings: Settings,
    ) -> None:
        self.news = Signal()
        """Notified when this replica changes, or what it knows of its peers does."""
        self._charter = charter
        self._replica = replica
        self._peers = peers
        self._tasks = tasks
        self._settings = settings
        self._intake = Intake(charter, replica, supply, settings)
        self._partners: dict[str, Partner] = {}
        self._receiving: list[str] = []
        self._conversations: dict[Connection, Conversation] = {}
        self._told = self._own_news()
        replica.listeners.append(self._on_commit)

    def heard(self) -> Heard:
        return {
            name: partner.summary
            for name, partner in self._partners.items()
            if partner.is_connected and (name in self._charter.vsg or partner.summary)
        }

    def configure(self) -> None:
        for name in self._charter.other_members:
            self._partner(name)
        self.hurry()
        self.news.notify()

    def on_peer_change(self, name: str) -> None:
        if partner := self._partners.get(name):
            partner.wake()
            self.news.notify()

    def hurry(self) -> None:
        """Starts an exchange with every peer."""
        for partner in self._partners.values():
            partner.wake(eager=True)

    async def answer(self, call: Call, push: Push) -> Summary:
        connection = call.connection
        self._conversations = {c: talk for c, talk in self._conversations.items() if c.is_open}
        if push.fresh:
            self._conversations[connection] = Conversation()
        if (conversation := self._conversations.get(connection)) is None:
            raise Refused(refusals.BEHIND, "this push builds on one that is not remembered")
        partner = self._partner(call.peer.name)
        partner.hear(connection, conversation.complete(push.summary), push.fresh)
        if push.eager and partner.is_owed():
            partner.wake()
        self._receiving.append(partner.name)
        try:
            await self._intake.receive(connection, call.receive())
        finally:
            self._receiving.remove(partner.name)
            self.news.notify()
        if partner.is_owed():
            partner.wake_later(self._settings.forward_delay_s)
        return conversation.shorten(self._replica.summary(self._charter.configuration_number))

    def holders(self, vector: Vector) -> tuple[str, ...]:
        """The members known to have these entries, this server first."""
        others = (p.name for p in self._members() if _has(p, vector))
        return (self._charter.server, *others)

    async def await_replicas(self, timeout_s: float) -> tuple[str, ...]:
        vector = self._replica.header.vector
        for partner in self._members():
            if not _has(partner, vector):
                partner.wake()

        def is_done() -> bool:
            return all(_has(p, vector) or not p.is_connected for p in self._members())

        await self.news.until(is_done, timeout_s)
        return self.holders(vector)

    async def obtain(self, vector: Vector) -> bool:
        """Waits a while for entries that peers have, and says whether they came."""

        def has_them() -> bool:
            return covers(self._replica.header.vector, vector)

        if not has_them():
            self.hurry()
            await self.news.until(has_them, self._settings.vote_wait_s)
        return has_them()

    async def resolve(self, timeout_s: float | None = None) -> None:
        """Returns once each peer in reach has what is here now, and the other way round."""
        work = [asyncio.ensure_future(self._resolve_with(p)) for p in self._members()]
        try:
            if work:
                done, _ = await asyncio.wait(work, timeout=timeout_s)
                for task in (task for task in work if task in done):
                    task.result()
        finally:
            for task in work:
                task.cancel()

    async def _resolve_with(self, partner: Partner) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(self._settings.catch_up_s):
                await self._peers.probe(partner.name)
        begun = partner.started_rounds
        partner.wake(eager=True)
        await self.news.until(lambda: partner.finished_rounds > begun, None)
        theirs = partner.summary
        if theirs is None or theirs.phase is not Phase.WHOLE:
            return

        def is_over() -> bool:
            replica = self._replica
            has_arrived = covers(replica.header.vector, theirs.vector)
            return has_arrived or not replica.is_whole or not partner.is_connected

        # The peer may be unable to deliver, so wait only while it is seen to be pushing.
        await self.news.until(is_over, self._settings.catch_up_s)
        await self.news.until(lambda: is_over() or partner.name not in self._receiving, None)

    def _members(self) -> list[Partner]:
        return [self._partners[name] for name in self._charter.other_members]

    def _partner(self, name: str) -> Partner:
        if name not in self._partners:
            self._partners[name] = partner = Partner(
                name, self._charter, self._replica, self._peers, self._settings, self.news.notify
            )
            self._tasks.spawn(partner.run(), f"push {self._charter.name} to {name}")
        return self._partners[name]

    def _own_news(self) -> object:
        """Changes with whatever peers can hear from nobody else."""
        replica = self._replica
        mark = replica.header.vector.get(replica.source)
        return replica.phase, replica.header.damaged, mark and mark.count

    def _on_commit(self, commit: Commit) -> None:
        told, self._told = self._told, self._own_news()
        for partner in self._partners.values():
            if partner.name not in self._charter.vsg and partner.summary is None:
                continue
            if told != self._told:
                partner.wake()
            elif commit.after:
                partner.wake_later(self._settings.forward_delay_s)
        self.news.notify()


def _has(partner: Partner, vector: Vector) -> bool:
    theirs = partner.summary
    return theirs is not None and theirs.phase is Phase.WHOLE and covers(theirs.vector, vector)
