"""Reintegrating a batch that has transactions among its records."""

from msgspec.structs import replace

from cluster.protocol.reintegration import (
    MAX_BATCH_RECORDS,
    Rehearse,
    Rehearsed,
    Reintegrate,
    Reintegrated,
)
from cluster.server.certification.desk import Desk
from cluster.server.gate import Caller
from cluster.server.serving.admission import Admission
from cluster.server.serving.bounds import require_at_most
from cluster.server.storage.chunks import Chunks
from cluster.volume.records import Transaction


class Batches:
    def __init__(self, admission: Admission, desk: Desk, chunks: Chunks) -> None:
        self._admission = admission
        self._desk = desk
        self._chunks = chunks

    async def reintegrate(self, caller: Caller, request: Reintegrate) -> Reintegrated:
        if Transaction not in map(type, request.records):
            return await self._admission.reintegrate(caller, request)
        require_at_most(len(request.records), MAX_BATCH_RECORDS, "records")
        with self._chunks.lease():
            return await self._in_runs(caller, request)

    async def rehearse(self, caller: Caller, request: Rehearse) -> Rehearsed:
        user = caller.call.peer.user
        return Rehearsed(await self._desk.submit(caller, user, request.transaction, True))

    async def _in_runs(self, caller: Caller, request: Reintegrate) -> Reintegrated:
        """Once certified, a transaction opens the next run, as a record applied before."""
        records, parcel = request.records, request.parcel
        user = request.user if caller.names is None else caller.call.peer.user
        done = 0
        surprises: list[int] = []

        async def admit(end: int, since: bytes) -> Reintegrated:
            nonlocal done, parcel
            run = replace(request, records=records[done:end], since=since, parcel=parcel)
            reply = await self._admission.reintegrate(caller, run)
            surprises.extend(done + index for index in reply.surprises)
            done, parcel = done + reply.admitted, b""
            return replace(reply, admitted=done, surprises=tuple(surprises))

        for index, record in enumerate(records):
            if isinstance(record, Transaction):
                if (reply := await admit(index, b"")).refusal:
                    return reply
                if refusal := await self._desk.submit(caller, user, record):
                    return replace(await admit(index, request.since), refusal=refusal)
        return await admit(len(records), request.since)
