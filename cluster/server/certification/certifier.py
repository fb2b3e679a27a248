"""Ruling on transactions, one at a time, while this server is the certifier."""

import asyncio
from collections.abc import Callable

from cluster.protocol import refusals
from cluster.protocol.certification import Submission
from cluster.protocol.reintegration import Refusal
from cluster.server.certification.electorate import NoMajority
from cluster.server.certification.tenure import Tenure
from cluster.server.certification.trial import objection
from cluster.server.certification.voter import Voter
from cluster.server.charter import Charter
from cluster.server.replication.vectors import entry_count
from cluster.server.storage.replica import Replica
from cluster.server.storage.space import refusing_when_full
from cluster.volume.ids import NO_VERSION
from cluster.volume.records import Proposal
from rpc2 import Refused


class Certifier:
    def __init__(
        self, charter: Charter, replica: Replica, voter: Voter, new_tenure: Callable[[], Tenure]
    ) -> None:
        self._charter = charter
        self._replica = replica
        self._voter = voter
        self._new_tenure = new_tenure
        self._tenure: Tenure | None = None
        self._turn = asyncio.Lock()

    async def rule(self, submission: Submission) -> Refusal | None:
        """Stands for election if it must. Raises `NoMajority`, which leaves the outcome open."""
        async with self._turn:
            # A ruling that is cut short ends the term, so that the next one clears up after it.
            tenure, self._tenure = self._tenure, None
            if tenure is None or not tenure.is_current:
                tenure = self._new_tenure()
                await tenure.begin()
            elif submission.is_rehearsal or self._voter.lessee != self._charter.server:
                await tenure.renew({})
            refusal = await self._rule(tenure, submission)
            self._tenure = tenure
            return refusal

    async def _rule(self, tenure: Tenure, submission: Submission) -> Refusal | None:
        transaction = submission.transaction
        if self._replica.state.has_applied(transaction.id):
            await tenure.decide()  # whoever has this ballot has the transaction too
            return None
        refusal = self._objection(submission)
        if submission.is_rehearsal:
            return refusal
        proposal = Proposal(transaction, submission.origin, (self._charter.server,))
        if refusal is None and self._charter.other_members:
            try:
                with refusing_when_full():
                    return await self._propose(tenure, submission, proposal)
            except Refused as error:
                raise NoMajority from error  # a successor may still commit it
        if refusal is None:
            await tenure.commit(proposal)
        elif refusal.code == refusals.INVALIDATED:
            await tenure.decide(rejects=transaction.id)
        return refusal

    async def _propose(
        self, tenure: Tenure, submission: Submission, proposal: Proposal
    ) -> Refusal | None:
        entries = entry_count(self._replica.header.vector)
        await tenure.decide(proposal)
        has_news = entry_count(self._replica.header.vector) > entries + 1
        if refusal := self._objection(submission) if has_news else None:
            is_final = refusal.code == refusals.INVALIDATED
            await tenure.decide(rejects=proposal.transaction.id if is_final else NO_VERSION)
        else:
            await tenure.commit(proposal)
        return refusal

    def _objection(self, submission: Submission) -> Refusal | None:
        return objection(self._replica, self._charter.volume.location.quota_bytes, submission)
