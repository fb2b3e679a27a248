"""Asking the servers to certify and commit a pending transaction."""

from msgspec.structs import replace

from cluster.commands import printable
from cluster.protocol import refusals
from cluster.protocol.reintegration import REHEARSE, REINTEGRATE, Refusal, Rehearse, Reintegrate
from cluster.volume import records
from rpc2 import LinkDown, Priority, Refused
from venus_agent.remote.attachment import Session
from venus_agent.remote.offers import is_stranded
from venus_agent.remote.preferences import Mode
from venus_agent.transactions.ledger import Ledger
from venus_agent.transactions.model import Core, Part
from venus_agent.transactions.outcomes import Outcomes
from venus_agent.transactions.schedule import Schedule
from venus_agent.transactions.versions import explained
from venus_agent.volume import Volume

_WAITING = Refusal("waiting", "a change that it builds on has not been accepted")
_LOST = Refusal(refusals.INVALIDATED, "the servers lack what it was built on")
_CONTENT_REFUSALS = (refusals.INCOMPLETE, refusals.DAMAGED)


class Certifier:
    def __init__(self, core: Core, ledger: Ledger, schedule: Schedule, outcomes: Outcomes) -> None:
        self._volumes = core.volumes
        self._db = core.cache.database
        self._ledger = ledger
        self._schedule = schedule
        self._outcomes = outcomes

    async def certify(self, id: int) -> Refusal | None:
        """Commits or invalidates it, or gives the reason why it stays pending. Raises LinkDown."""
        try:
            return await self._certify(id)
        except Refused as refusal:
            return Refusal(refusal.code, refusal.message)

    async def _certify(self, id: int) -> Refusal | None:
        transaction = self._ledger.get(id)
        writing = [part for part in transaction.parts if part.through > part.after]
        parcels = {}
        for part in transaction.parts:
            if not await self._send_prerequisites(part):
                if not transaction.is_in_doubt and any(
                    map(is_stranded, self._schedule.prerequisites(part))
                ):
                    return self._judge(id, part, _LOST)
                return _WAITING
            # All content goes first, so that little time passes from validating to committing.
            parcels[part.id] = await self._upload(id, part, thorough=False)
        if not transaction.is_in_doubt and not transaction.is_partly_committed:
            # The first commit is its own validation.
            for part in transaction.parts:
                if part not in writing[:1] and (refusal := await self._rehearse(id, part)):
                    return self._judge(id, part, refusal)
        for part in writing:
            refusal = await self._commit(id, part, parcels[part.id])
            if refusal and refusal.code in _CONTENT_REFUSALS:
                refusal = await self._commit(id, part, await self._upload(id, part, thorough=True))
            if refusal:
                return self._judge(id, part, refusal)
        transaction = self._ledger.get(id)
        self._ledger.put(replace(transaction, state=transaction.on_commit, reason=""))
        return None

    async def _send_prerequisites(self, part: Part) -> bool:
        reintegrator = self._volumes.get(part.volume).reintegrator
        if needed := set(self._schedule.prerequisites(part)):
            await reintegrator.drain_first(needed.__contains__)
        self._session(part)
        return not self._schedule.prerequisites(part)

    async def _upload(self, id: int, part: Part, thorough: bool) -> bytes:
        uploader = self._volumes.get(part.volume).uploader
        return await uploader.upload(self._session(part), self._record(id, part).writes, thorough)

    async def _rehearse(self, id: int, part: Part) -> Refusal | None:
        request = Rehearse(part.volume, self._record(id, part))
        return (await self._session(part).call(REHEARSE, request)).refusal

    async def _commit(self, id: int, part: Part, parcel: bytes) -> Refusal | None:
        volume = self._volumes.get(part.volume)
        was_in_doubt = self._ledger.get(id).is_in_doubt
        self._ledger.put(replace(self._ledger.get(id), is_in_doubt=True))
        await self._db.checkpoint()
        clock, strong = volume.local.stamps.clock, volume.policy.mode is Mode.STRONG
        request = Reintegrate(part.volume, (self._record(id, part),), clock, b"", parcel, strong)
        reply = await self._session(part).call(REINTEGRATE, request, Priority.REINTEGRATION)
        if reply.admitted:
            # News that was asked for before the commit must find the rows still held.
            async with volume.attachment.turn:
                with self._db:
                    volume.local.stamps.glimpsed(reply.position)
                    self._retire(id, part, volume)
            volume.attachment.mark_stale()
            return None
        assert reply.refusal
        if reply.refusal.code != refusals.NO_MAJORITY:
            self._ledger.put(replace(self._ledger.get(id), is_in_doubt=was_in_doubt))
        return reply.refusal

    def _retire(self, id: int, part: Part, volume: Volume) -> None:
        """A majority has the records, so the log need not keep them."""
        transaction = self._ledger.get(id)
        volume.local.log.drop(self._schedule.writes(part))
        parts = tuple(other for other in transaction.parts if other.id != part.id)
        self._ledger.put(
            replace(transaction, parts=parts, is_in_doubt=False, is_partly_committed=True)
        )

    def _judge(self, id: int, part: Part, refusal: Refusal) -> Refusal | None:
        if refusal.code != refusals.INVALIDATED:
            return refusal
        failures = [(part.reads[each.index], each.by) for each in refusal.stale]
        stale = explained(self._ledger.get(id).inputs, part.volume, failures)
        reason = "its input had changed on the servers" if stale else refusal.message
        if not stale and (path := self._path_in_conflict(id, part)):
            reason = f"{printable(path)} is in conflict, which `venus repair` must settle first"
            self._outcomes.forgo_resolution(id)
        self._outcomes.invalidate(id, stale, reason)
        return None

    def _path_in_conflict(self, id: int, part: Part) -> bytes | None:
        """A transaction never merges, so no rerun could write there either."""
        conflicts = self._volumes.get(part.volume).local.conflicts
        ours = (each for each in self._ledger.get(id).outputs if each.volume == part.volume)
        return next((each.path for each in ours if conflicts.at(each.place)), None)

    def _record(self, id: int, part: Part) -> records.Transaction:
        log = self._volumes.get(part.volume).local.log
        writes = tuple(map(log.record, self._schedule.writes(part)))
        return records.Transaction(part.id, self._ledger.get(id).time_ns, part.reads, writes)

    def _session(self, part: Part) -> Session:
        volume = self._volumes.get(part.volume)
        if volume.attachment.session is None:
            raise LinkDown(f"no server of volume {volume.name} can be reached")
        return volume.attachment.session
