"""The receiving end of a push."""

import asyncio
import logging
from collections.abc import AsyncIterator

from msgspec import DecodeError, msgpack

from cluster.protocol import refusals
from cluster.protocol.peers import LogEntry
from cluster.server.charter import Charter
from cluster.server.replication.replay import integrate
from cluster.server.replication.supply import Supply
from cluster.server.replication.vectors import holds
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from cluster.server.tasks import Pace
from cluster.volume.objects import Value
from cluster.volume.records import carried_content
from cluster.volume.rules import RULES_VERSION
from rpc2 import Connection, Refused

log = logging.getLogger("vice")


class _Label(Value, frozen=True):
    """The start of a `LogEntry`, which every release can read."""

    clock: int
    source: bytes
    number: int
    rules: int


_decode_labels = msgpack.Decoder(list[_Label]).decode
_decode_entries = msgpack.Decoder(list[LogEntry]).decode


class Intake:
    def __init__(
        self, charter: Charter, replica: Replica, supply: Supply, settings: Settings
    ) -> None:
        self._charter = charter
        self._replica = replica
        self._supply = supply
        self._settings = settings
        self._holes_since_s: dict[bytes, float] = {}

    async def receive(self, sender: Connection, pages: AsyncIterator[bytes]) -> None:
        """Applies entries page by page, but gathers late ones so that one replay does for all."""
        replica = self._replica
        staged: list[LogEntry] = []
        records = 0
        with replica.chunks.lease():
            async for page in pages:
                if not replica.is_whole:
                    return
                replica.space.require_for_metadata()
                entries = [e for e in _decoded(page) if not holds(replica.header.vector, e)]
                await self._fetch_content(sender, entries)
                staged += entries
                records += sum(len(entry.records) for entry in entries)
                is_late = staged and any(replica.log.table.scan(after=staged[0].time))
                if not is_late or records >= self._settings.replay_records:
                    if not await self._integrate(staged):
                        return
                    staged, records = [], 0
            await self._integrate(staged)

    async def _integrate(self, entries: list[LogEntry]) -> bool:
        if not entries:
            return True
        await self._replica.chunks.flush()
        return await integrate(self._replica, entries, Pace(self._settings))

    async def _fetch_content(self, sender: Connection, entries: list[LogEntry]) -> None:
        contents = (c for entry in entries for r in entry.records for c in carried_content(r))
        lost = await self._supply.complete(contents, sender)
        if not lost:
            return
        # The writer keeps its copy while only one server has the record. But all later work waits
        # behind this entry, so in the end one damaged file is the lesser harm.
        now_s = asyncio.get_running_loop().time()
        since_s = max(self._holes_since_s.setdefault(chunk, now_s) for chunk in lost)
        cause = f"no server in reach has chunk {lost[0].hex()[:16]} of {self._charter.name}"
        if now_s - since_s < self._settings.hole_patience_s:
            raise Refused(refusals.INCOMPLETE, cause)
        log.error("%s: replication goes on without it", cause)
        for chunk in lost:
            del self._holes_since_s[chunk]


def _decoded(page: bytes) -> list[LogEntry]:
    try:
        rules = max((label.rules for label in _decode_labels(page)), default=0)
        if rules > RULES_VERSION:
            raise Refused(
                refusals.INVALID,
                f"an entry follows version {rules} of the rules, and the receiver knows only "
                f"version {RULES_VERSION}: upgrade it",
            )
        return _decode_entries(page)
    except DecodeError as error:
        raise Refused(refusals.INVALID, f"a page of entries is malformed: {error}") from error
