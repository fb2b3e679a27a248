"""Keeping one peer supplied with this replica's entries."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress

from msgspec import DecodeError, Raw, msgpack

from cluster.protocol import refusals
from cluster.protocol.peers import PUSH, Phase, Push, Summary
from cluster.server.charter import Charter
from cluster.server.replication.peers import Peers
from cluster.server.replication.standing import is_astray
from cluster.server.replication.vectors import Conversation, are_far_apart, covers, lacks_trimmed
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from rpc2 import Connection, LinkDown, Priority, Refused

log = logging.getLogger("vice")

_PAGE_BYTES = 256 * 1024
_PASSING_REFUSALS = (refusals.UNAVAILABLE, refusals.BEHIND)


class Partner:
    """`summary` is what the peer last said of itself, over a connection that is still open."""

    def __init__(
        self,
        name: str,
        charter: Charter,
        replica: Replica,
        peers: Peers,
        settings: Settings,
        on_news: Callable[[], None],
    ) -> None:
        self.name = name
        self.started_rounds = self.finished_rounds = 0
        self._charter = charter
        self._replica = replica
        self._peers = peers
        self._settings = settings
        self._on_news = on_news
        self._heard: tuple[Connection, Summary] | None = None
        self._conversation: tuple[Connection, Conversation] | None = None
        self._due = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._is_eager = False
        self._complaint = ""

    @property
    def is_connected(self) -> bool:
        return self._peers.connection(self.name) is not None

    @property
    def summary(self) -> Summary | None:
        return self._heard[1] if self._heard and self._heard[0].is_open else None

    def hear(self, connection: Connection, summary: Summary, is_fresh: bool) -> None:
        """Takes a summary that the peer pushed, unless a reply has overtaken it."""
        if (known := self.summary) is None or is_fresh or known.tick <= summary.tick:
            self._heard = connection, summary

    def wake(self, eager: bool = False) -> None:
        self._is_eager |= eager
        self._due.set()

    def wake_later(self, delay_s: float) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._on_timer)

    def is_owed(self) -> bool:
        """Whether the peer lacks entries that it could take."""
        theirs, own = self.summary, self._replica.header.vector
        return (
            theirs is not None
            and theirs.phase is Phase.WHOLE
            and self._replica.is_whole
            and self.name in self._charter.vsg
            and not covers(theirs.vector, own)
            and not lacks_trimmed(theirs.vector, own)
            and not are_far_apart(own, theirs.vector, self._settings.replay_records)
            and not is_astray(self._replica, theirs)
        )

    async def run(self) -> None:
        try:
            while True:
                await self._round()
                # Each write would otherwise offer the whole backlog again to a peer that is full.
                gap_s = self._settings.retry_s if self._complaint else self._settings.push_gap_s
                await asyncio.sleep(gap_s)
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._settings.exchange_period_s):
                        await self._due.wait()
        finally:
            if self._timer:
                self._timer.cancel()

    def _on_timer(self) -> None:
        self._timer = None
        self._due.set()

    async def _round(self) -> None:
        self._due.clear()
        self.started_rounds += 1
        try:
            if connection := self._peers.connection(self.name):
                # Other servers' entries have probably reached the peer since it last spoke.
                if not self._has_own_news():
                    await self._push(connection, with_entries=False)
                if self.is_owed():
                    await self._push(connection, with_entries=True)
                if self.is_owed():
                    self.wake_later(self._settings.forward_delay_s)
            self._complaint = ""
        except (Refused, LinkDown) as error:
            self._heard = self._conversation = None
            self._complain(error)
            if self.name in self._charter.vsg:
                self.wake_later(self._settings.retry_s)
        except DecodeError as error:
            self._heard = self._conversation = None
            self._replica.note_damage(error)
        self.finished_rounds = self.started_rounds
        self._on_news()

    def _has_own_news(self) -> bool:
        source, vector, theirs = self._replica.source, self._replica.header.vector, self.summary
        own = {source: vector[source]} if source in vector else {}
        return theirs is not None and not covers(theirs.vector, own) and self.is_owed()

    async def _push(self, connection: Connection, with_entries: bool) -> None:
        replica = self._replica
        fresh = self._conversation is None or self._conversation[0] is not connection
        if fresh or self._conversation is None:
            self._conversation = connection, Conversation()
        conversation = self._conversation[1]
        own, theirs = replica.summary(self._charter.configuration_number), self.summary
        generation = replica.generation
        request = Push(self._charter.id, conversation.shorten(own), fresh, self._is_eager)
        self._is_eager = False
        async with connection.stream(PUSH, request, Priority.REINTEGRATION) as stream:
            if with_entries and theirs:
                for page in _pages(replica.log.lacked(own.vector, theirs.vector)):
                    if replica.generation != generation:
                        break
                    await stream.send(page)
                    if len(page) >= _PAGE_BYTES:
                        await asyncio.sleep(0)  # `send` no longer waits once the peer has replied
            self._heard = connection, conversation.complete(await stream.reply())

    def _complain(self, error: Refused | LinkDown) -> None:
        is_lasting = isinstance(error, Refused) and error.code not in _PASSING_REFUSALS
        if is_lasting and str(error) != self._complaint:
            log.warning("%s refuses entries of %s: %s", self.name, self._charter.name, error)
            self._complaint = str(error)


def _pages(entries: Iterator[Raw]) -> Iterator[bytes]:
    page: list[Raw] = []
    size_bytes = 0
    for entry in entries:
        page.append(entry)
        size_bytes += len(entry)
        if size_bytes >= _PAGE_BYTES:
            yield msgpack.encode(page)
            page, size_bytes = [], 0
    if page:
        yield msgpack.encode(page)
