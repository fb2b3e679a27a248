"""Taking transactions from clients and peers, and getting them to the certifier."""

import asyncio

from msgspec.structs import replace

from cluster.host import Host
from cluster.protocol import refusals
from cluster.protocol.certification import CERTIFY, Ruling, Submission
from cluster.protocol.peers import Mark
from cluster.protocol.reintegration import Refusal
from cluster.server.certification.certifier import Certifier
from cluster.server.certification.electorate import Electorate, NoMajority
from cluster.server.certification.tenure import Tenure
from cluster.server.certification.voter import Voter
from cluster.server.charter import Charter
from cluster.server.gate import Caller
from cluster.server.replication.peers import Peers
from cluster.server.replication.replicator import Replicator
from cluster.server.replication.supply import Supply
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from cluster.server.storage.space import refusing_when_full
from cluster.volume import ballots, limits
from cluster.volume.ids import writer_of
from cluster.volume.records import Origin, Transaction, carried_content
from rpc2 import Connection, LinkDown, Refused

_MAX_HOPS = 2
"""A server that cannot reach the certifier goes through one that can."""
_BACK_OFF_S = 0.05, 0.4
_IN_DOUBT = Refusal(refusals.NO_MAJORITY, "too few of the volume's servers agree to certify now")


class Desk:
    def __init__(
        self,
        charter: Charter,
        replica: Replica,
        replicator: Replicator,
        peers: Peers,
        supply: Supply,
        host: Host,
        settings: Settings,
    ) -> None:
        self.voter = voter = Voter(charter, replica, replicator.news, settings)
        self._electorate = electorate = Electorate(charter, peers, settings)
        self._certifier = Certifier(
            charter,
            replica,
            voter,
            lambda: Tenure(charter, replica, replicator, voter, electorate, host),
        )
        self._charter = charter
        self._replica = replica
        self._replicator = replicator
        self._peers = peers
        self._supply = supply
        self._host = host
        self._settings = settings

    async def submit(
        self, caller: Caller, user: str, transaction: Transaction, is_rehearsal: bool = False
    ) -> Refusal | None:
        """None says that a majority and this server have it, or in a rehearsal that it is valid."""
        replica = self._replica
        origin = Origin(user, caller.device, self._host.now_ns())
        submission = Submission(self._charter.id, transaction, origin, caller.names, is_rehearsal)
        refusal = self._flaw(submission) or await self._lack(submission)
        refusal = refusal or await self._insist(submission)
        if refusal or is_rehearsal:
            return refusal
        await self._replicator.news.until(
            lambda: replica.state.has_applied(transaction.id), self._settings.vote_wait_s
        )
        return None if replica.state.has_applied(transaction.id) else _IN_DOUBT

    async def take_over(self, sender: Connection, submission: Submission) -> Ruling:
        replica = self._replica
        replica.clock = max(replica.clock, submission.clock)
        with replica.chunks.lease():
            try:
                if not await self._replicator.obtain(submission.entries):
                    raise NoMajority
                if self._needs_content(submission):
                    await self._supply.complete(carried_content(submission.transaction), sender)
                return Ruling(await self._lack(submission) or await self._attempt(submission))
            except (NoMajority, LinkDown):
                return Ruling(_IN_DOUBT)

    def _flaw(self, submission: Submission) -> Refusal | None:
        try:
            limits.check_record(submission.transaction)
        except limits.InvalidRecord as error:
            return Refusal(refusals.INVALID, str(error))
        owner = self._replica.state.owner_of(writer_of(submission.transaction.id))
        if owner not in (None, submission.origin.device):
            return Refusal(refusals.FORBIDDEN, "the record's writer id belongs to another device")
        return None

    def _needs_content(self, submission: Submission) -> bool:
        state, store_id = self._replica.state, submission.transaction.id
        is_decided = state.has_applied(store_id) or ballots.is_rejected(state, store_id)
        return not submission.is_rehearsal and not is_decided

    async def _lack(self, submission: Submission) -> Refusal | None:
        if self._needs_content(submission):
            for content in carried_content(submission.transaction):
                if not await self._replica.chunks.is_complete(content):
                    message = "the server lacks some of the transaction's content"
                    return Refusal(refusals.INCOMPLETE, message)
            await self._replica.chunks.flush()
        return None

    async def _insist(self, submission: Submission) -> Refusal | None:
        """Tries for long enough to outlast the lease of a certifier that has gone."""
        loop, settings = asyncio.get_running_loop(), self._settings
        deadline_s = loop.time() + settings.lease_s + settings.catch_up_s
        is_in_doubt = False
        while loop.time() < deadline_s and await self._electorate.is_in_reach():
            try:
                with refusing_when_full():
                    refusal = await self._attempt(submission)
            except Refused as error:
                refusal = Refusal(error.code, error.message)
            except NoMajority:
                is_in_doubt = not submission.is_rehearsal
                await asyncio.sleep(self._host.rng.uniform(*_BACK_OFF_S))
                continue
            # Other refusals say that nothing happened, which an earlier attempt may yet belie.
            is_final = refusal is None or refusal.code == refusals.INVALIDATED
            return refusal if is_final or not is_in_doubt else _IN_DOUBT
        return _IN_DOUBT

    async def _attempt(self, submission: Submission) -> Refusal | None:
        via = self.voter.lessee
        if via in ("", self._charter.server):
            try:
                return await self._rule(submission)
            except NoMajority as defeat:
                via = defeat.via
            refusal = await self._forward(via, submission)
            if refusal and refusal.code != refusals.INVALIDATED and not submission.is_rehearsal:
                raise NoMajority  # its own attempt may have left a proposal
            return refusal
        return await self._forward(via, submission)

    async def _rule(self, submission: Submission) -> Refusal | None:
        refusal = await self._certifier.rule(submission)
        if refusal and refusal.code == refusals.BEHIND:
            await self._replicator.resolve(self._settings.catch_up_s)
            refusal = await self._certifier.rule(submission)
        return refusal

    async def _forward(self, via: str, submission: Submission) -> Refusal | None:
        connection = self._peers.connection(via)
        if connection is None or submission.hops >= _MAX_HOPS:
            raise NoMajority
        theirs = self._replicator.heard().get(via)
        known = theirs.vector if theirs else {}
        entries = {
            source: mark
            for source, mark in self._replica.header.vector.items()
            if known.get(source, Mark()).count < mark.count
        }
        request = replace(
            submission, entries=entries, clock=self._replica.clock, hops=submission.hops + 1
        )
        try:
            refusal = (await connection.call(CERTIFY, request)).refusal
        except (Refused, LinkDown) as error:
            raise NoMajority from error
        if refusal and refusal.code == refusals.NO_MAJORITY:
            raise NoMajority
        if not self.voter.lessee:
            self.voter.lease_to(via)  # or each transaction would call an election
        return refusal
