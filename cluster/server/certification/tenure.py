"""One server's term as a volume's certifier. Every step raises `NoMajority` once that is over."""

from msgspec.structs import replace

from cluster.host import Host
from cluster.protocol.certification import ELECT, RENEW, Canvass
from cluster.protocol.peers import LogEntry, Vector
from cluster.server.certification.electorate import Electorate, NoMajority, Votes, is_majority
from cluster.server.certification.voter import Voter
from cluster.server.charter import Charter
from cluster.server.replication.replicator import Replicator
from cluster.server.storage.log import apply_entry
from cluster.server.storage.replica import Replica
from cluster.volume import ballots
from cluster.volume.ids import NO_VERSION, WRITER_BYTES, StoreId, Writer
from cluster.volume.records import Ballot, Origin, Proposal, Record, Term
from cluster.volume.rules import RULES_VERSION


class Tenure:
    def __init__(
        self,
        charter: Charter,
        replica: Replica,
        replicator: Replicator,
        voter: Voter,
        electorate: Electorate,
        host: Host,
    ) -> None:
        self._charter = charter
        self._replica = replica
        self._replicator = replicator
        self._voter = voter
        self._electorate = electorate
        self._host = host
        self._writer = Writer(host.rng.randbytes(WRITER_BYTES))
        self._generation = replica.generation
        last = ballots.highest(replica.state)
        latest = max(voter.promised, electorate.highest_term, last.term if last else Term())
        self._term = Term(latest.number + 1, charter.server)
        self._canvass = Canvass(charter.id, self._term, charter.vsg)

    @property
    def is_current(self) -> bool:
        """As far as this server knows."""
        return (
            self._voter.promised == self._term
            and self._replica.is_whole
            and self._replica.generation == self._generation
            and set(self._charter.vsg) == set(self._canvass.vsg)
        )

    async def begin(self) -> None:
        """Wins the term, learns all that was decided before it, and finishes what was left open."""
        votes = {self._charter.server: self._voter.elect(self._canvass)}
        if not votes[self._charter.server].agrees:
            raise self._electorate.defeat(votes)
        while True:
            last = ballots.highest(self._replica.state)
            await self._gather(votes, last)
            if ballots.highest(self._replica.state) == last:
                break
        if last and last.term > self._term:
            raise NoMajority
        proposal = last.proposal if last else None
        if proposal and not all(name in votes and votes[name].agrees for name in proposal.servers):
            # A server that is out of reach may have applied it, so there is no way back.
            servers = tuple(dict.fromkeys((*proposal.servers, self._charter.server)))
            await self.decide(replace(proposal, servers=servers))
            await self.commit(proposal)
        else:
            await self.decide()

    async def decide(self, proposal: Proposal | None = None, rejects: StoreId = NO_VERSION) -> None:
        """Returns once every later certifier is sure to learn of this ballot."""
        now_ns, vsg = self._host.now_ns(), self._canvass.vsg
        ballot = Ballot(self._writer.store_id(), now_ns, self._term, vsg, proposal, rejects)
        await self.renew(self._append(ballot, Origin("", self._charter.server, now_ns)))

    async def commit(self, proposal: Proposal) -> None:
        """Applies it before anything else can run, and returns once a majority has the entry."""
        await self.renew(self._append(proposal.transaction, proposal.origin))

    async def renew(self, entries: Vector) -> None:
        self._require_current()
        vsg, votes = self._canvass.vsg, {self._charter.server: self._voter.elect(self._canvass)}
        canvass = replace(self._canvass, entries=entries)
        await self._electorate.poll(RENEW, canvass, vsg, votes, lambda: is_majority(votes, vsg))
        if not is_majority(votes, vsg):
            raise self._electorate.defeat(votes)
        self._require_current()
        self._voter.lease_to(self._charter.server)

    async def _gather(self, votes: Votes, last: Ballot | None) -> None:
        """Gets promises from this VSG and from that of the last ballot, and then their entries."""
        vsg = self._canvass.vsg
        former = (last.vsg if last else self._charter.volume.founders) or vsg
        proposers = last.proposal.servers if last and last.proposal else ()

        def is_won() -> bool:
            return is_majority(votes, vsg) and is_majority(votes, former)

        def is_enough() -> bool:
            return is_won() and all(name in votes for name in proposers)

        names = *vsg, *former, *proposers
        await self._electorate.poll(ELECT, self._canvass, names, votes, is_enough)
        if not is_won():
            raise self._electorate.defeat(votes)
        for vote in votes.values():
            if not await self._replicator.obtain(vote.vector):
                raise NoMajority

    def _append(self, record: Record, origin: Origin) -> Vector:
        """Gives what a voter must hold to have the entry, and so all that came before it."""
        self._require_current()
        replica = self._replica
        replica.space.require_for_metadata()
        clock, number = next(replica.next_numbers())
        entry = LogEntry(clock, replica.source, number, RULES_VERSION, origin, (record,))
        replica.append([apply_entry(replica.overlay(), entry)])
        return {replica.source: replica.header.vector[replica.source]}

    def _require_current(self) -> None:
        if not self.is_current:
            raise NoMajority
