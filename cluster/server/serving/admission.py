"""Taking batches of records into the log, several to a commit."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field

from cluster.content.parcels import MissingBase, Unpacker
from cluster.host import Host
from cluster.protocol import refusals
from cluster.protocol.caching import Changes, Position
from cluster.protocol.reintegration import MAX_BATCH_RECORDS, Reintegrate, Reintegrated
from cluster.server.charter import Charter
from cluster.server.gate import Caller
from cluster.server.replication.replicator import Replicator
from cluster.server.serving.bounds import require_at_most
from cluster.server.serving.callbacks import Callbacks
from cluster.server.serving.changes import ChangeLists
from cluster.server.serving.content import refusing_bad_chunks
from cluster.server.serving.judgement import Batch, Judge, Verdict, is_well_formed
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from cluster.server.tasks import Task
from cluster.server.telemetry.meters import last_writers
from cluster.volume.records import Origin, Record, new_content
from rpc2 import Refused

MAX_CLOCK_LEAP = 1 << 24
"""How far one batch can move the clock, so that no client can exhaust it."""


@dataclass(slots=True, eq=False)
class _Ticket:
    batch: Batch
    caller: Caller | None = None
    since: bytes = b""
    strong: bool = False
    verdict: Verdict = field(default_factory=Verdict)
    position: Position | None = None
    """Set once the verdict is durable."""
    changes: Changes | None = None
    breaks: list[Task] = field(default_factory=list)


class Admission:
    def __init__(
        self,
        charter: Charter,
        replica: Replica,
        replicator: Replicator,
        callbacks: Callbacks,
        lists: ChangeLists,
        host: Host,
        settings: Settings,
    ) -> None:
        self._charter = charter
        self._replica = replica
        self._replicator = replicator
        self._callbacks = callbacks
        self._lists = lists
        self._host = host
        self._settings = settings
        self._queue: dict[_Ticket, None] = {}

    async def reintegrate(self, caller: Caller, request: Reintegrate) -> Reintegrated:
        require_at_most(len(request.records), MAX_BATCH_RECORDS, "records")
        replica = self._replica
        replica.clock = max(
            replica.clock, min(request.clock, replica.header.clock + MAX_CLOCK_LEAP)
        )
        with replica.chunks.lease():
            await self._accept(request.parcel)
            first = last = await self._admit_for(caller, request, 0)
            done, surprises = first.verdict.admitted, first.verdict.surprises
            if first.verdict.refusal and first.verdict.refusal.code == refusals.BEHIND:
                await self._replicator.resolve(self._settings.catch_up_s)
                last = await self._admit_for(caller, request, done)
                surprises = surprises + [done + index for index in last.verdict.surprises]
                done += last.verdict.admitted
        vector = replica.header.vector
        if breaks := first.breaks + last.breaks:
            await asyncio.wait(breaks, timeout=self._settings.strong_wait_s)
        assert last.position is not None
        holders = self._replicator.holders(vector)
        refusal = last.verdict.refusal
        return Reintegrated(last.position, done, tuple(surprises), refusal, last.changes, holders)

    async def admit_own(self, record: Record) -> None:
        """Admits this server's housekeeping, or raises the refusal."""
        origin = Origin("", self._charter.server, self._host.now_ns())
        ticket = _Ticket(Batch((record,), origin, None, complete=0))
        await self._submit(ticket)
        if refusal := ticket.verdict.refusal:
            raise Refused(refusal.code, refusal.message)

    async def _accept(self, parcel: bytes) -> None:
        """If chunks cannot be kept, the records that need them are refused, and no others."""
        if parcel and not self._replica.space.is_full:
            with refusing_bad_chunks(), suppress(MissingBase):
                await self._replica.chunks.accept(Unpacker().pieces(parcel))

    async def _admit_for(self, caller: Caller, request: Reintegrate, start: int) -> _Ticket:
        records = request.records[start:]
        complete = 0
        for record in records:
            content = new_content(record)
            if content.size and not await self._has_content(record):
                break
            complete += 1
        await self._replica.chunks.flush()
        user = request.user if caller.names is None else caller.call.peer.user
        origin = Origin(user, caller.device, self._host.now_ns())
        batch = Batch(records, origin, caller.names, complete)
        ticket = _Ticket(batch, caller, request.since, request.strong)
        writers = last_writers(self._replica.state, records, user)
        await self._submit(ticket)
        self._replica.meters.count_rewrites(user, writers[: ticket.verdict.admitted])
        return ticket

    async def _has_content(self, record: Record) -> bool:
        chunks, state = self._replica.chunks, self._replica.state
        return is_well_formed(record) and (
            await chunks.is_complete(new_content(record)) or state.has_applied(record.id)
        )

    async def _submit(self, ticket: _Ticket) -> None:
        """Whoever wakes first commits the batches that have gathered meanwhile."""
        self._queue[ticket] = None
        try:
            await asyncio.sleep(0)
            if ticket.position is None:
                self._commit(self._take_group(ticket))
        finally:
            self._queue.pop(ticket, None)

    def _take_group(self, leader: _Ticket) -> list[_Ticket]:
        """Tickets leave the queue, so that after a failure each is tried by itself."""
        group = {leader: None}
        records = len(leader.batch.records)
        for ticket in self._queue:
            records += len(ticket.batch.records) if ticket is not leader else 0
            if records > MAX_BATCH_RECORDS:
                break
            group[ticket] = None
        for ticket in group:
            self._queue.pop(ticket, None)
        return list(group)

    def _commit(self, group: list[_Ticket]) -> None:
        replica, charter = self._replica, self._charter
        if not replica.is_whole or not charter.is_member:
            raise Refused(refusals.UNAVAILABLE, f"this server does not serve {charter.name} now")
        earlier = [self._lists.keys_since(ticket.since) for ticket in group]
        judge = Judge(replica, charter.volume.location.quota_bytes, self._settings.entry_records)
        for ticket in group:
            ticket.verdict = judge.judge(ticket.batch)
        if judge.steps:
            replica.append(judge.steps)
        for ticket, changed in zip(group, earlier, strict=True):
            ticket.position = replica.position
            if ticket.caller and changed is not None:
                changed += ticket.verdict.unexpected
                changed += (
                    k for other in group if other is not ticket for k in other.verdict.changed
                )
                ticket.changes = self._lists.whole_list(ticket.caller, changed)
        awaited = self._callbacks.flush(urgent=any(ticket.strong for ticket in group))
        for ticket in group:
            if ticket.strong and ticket.caller:
                own = ticket.caller.call.connection
                ticket.breaks = [task for other, task in awaited.items() if other is not own]
