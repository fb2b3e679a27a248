"""Asking the other servers, and counting their answers."""

import asyncio
from collections.abc import Callable, Collection, Iterable

from cluster.protocol import refusals
from cluster.protocol.certification import Canvass, Vote
from cluster.server.charter import Charter
from cluster.server.replication.peers import Peers
from cluster.server.settings import Settings
from cluster.volume.records import Term
from rpc2 import LinkDown, Procedure, Refused

Votes = dict[str, Vote]


class NoMajority(Exception):
    """`via` is a server that is, or knows of, another certifier."""

    def __init__(self, via: str = "") -> None:
        super().__init__(via)
        self.via = via


def is_majority(votes: Votes, group: Collection[str]) -> bool:
    return 2 * sum(name in votes and votes[name].agrees for name in group) > len(group)


class Electorate:
    def __init__(self, charter: Charter, peers: Peers, settings: Settings) -> None:
        self.highest_term = Term()
        """Of all that voters have spoken of."""
        self._charter = charter
        self._peers = peers
        self._settings = settings

    async def is_in_reach(self) -> bool:
        """Whether enough members are connected to make a majority, after a try at the others."""

        def has_enough() -> bool:
            connected = sum(bool(self._peers.connection(n)) for n in self._charter.other_members)
            return 2 * (connected + 1) > len(self._charter.vsg)

        if not has_enough():
            probes = [asyncio.ensure_future(self._peers.probe(n)) for n in self._charter.vsg]
            try:
                await asyncio.wait(probes, timeout=self._settings.catch_up_s)
            finally:
                for probe in probes:
                    probe.cancel()
        return has_enough()

    async def poll(
        self,
        procedure: Procedure[Canvass, Vote],
        canvass: Canvass,
        names: Iterable[str],
        votes: Votes,
        is_enough: Callable[[], bool],
    ) -> None:
        """Adds to `votes` until they are enough, all have answered, or the time is up."""

        async def ask(name: str) -> None:
            if vote := await self._vote_of(name, procedure, canvass):
                votes[name] = vote
                self.highest_term = max(self.highest_term, vote.promised)

        loop = asyncio.get_running_loop()
        deadline_s = loop.time() + self._settings.vote_wait_s
        calls = [asyncio.ensure_future(ask(n)) for n in dict.fromkeys(names) if n not in votes]
        try:
            while not is_enough() and (waiting := [call for call in calls if not call.done()]):
                if (left_s := deadline_s - loop.time()) <= 0:
                    break
                await asyncio.wait(waiting, timeout=left_s, return_when=asyncio.FIRST_COMPLETED)
            for call in filter(asyncio.Task.done, calls):
                call.result()
        finally:
            for call in calls:
                call.cancel()

    def defeat(self, votes: Votes) -> NoMajority:
        for name, vote in votes.items():
            if vote.lessee not in ("", self._charter.server):
                return NoMajority(vote.lessee if self._peers.connection(vote.lessee) else name)
        return NoMajority()

    async def _vote_of(
        self, name: str, procedure: Procedure[Canvass, Vote], canvass: Canvass
    ) -> Vote | None:
        """A former member that is retired, or has given up its copy, can back nobody else."""
        bystander = None if name in self._charter.vsg else Vote(True, Term())
        if (connection := self._peers.connection(name)) is None:
            return None if self._peers.is_configured(name) else bystander
        try:
            return await connection.call(procedure, canvass)
        except Refused as refusal:
            return bystander if refusal.code == refusals.UNAVAILABLE else None
        except LinkDown:
            return None
