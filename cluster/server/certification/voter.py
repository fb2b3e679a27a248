"""One replica's say in who certifies."""

import asyncio

from cluster.protocol.certification import Canvass, Vote
from cluster.server.charter import Charter
from cluster.server.replication.vectors import covers
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from cluster.server.tasks import Signal
from cluster.volume.records import Term


class Voter:
    """Its promise is durable, and keeps certifiers apart. Its lease keeps them from quarrelling."""

    def __init__(
        self, charter: Charter, replica: Replica, news: Signal, settings: Settings
    ) -> None:
        self._charter = charter
        self._replica = replica
        self._news = news
        self._settings = settings
        # Whatever lease it gave before a restart ends no later than this one.
        self.lease_to(self.promised.server)

    @property
    def promised(self) -> Term:
        return self._replica.header.promised

    @property
    def lessee(self) -> str:
        """Empty if no lease runs."""
        is_running = asyncio.get_running_loop().time() < self._lease_ends_s
        return self._lessee if is_running and self._lessee in self._charter.vsg else ""

    def lease_to(self, server: str) -> None:
        self._lessee = server
        self._lease_ends_s = asyncio.get_running_loop().time() + self._settings.lease_s

    def elect(self, canvass: Canvass) -> Vote:
        if self.lessee not in ("", canvass.term.server) or not self._promise(canvass):
            return Vote(False, self.promised, self.lessee)
        return Vote(True, self.promised, vector=self._replica.header.vector)

    async def renew(self, canvass: Canvass) -> Vote:
        def has_entries() -> bool:
            return covers(self._replica.header.vector, canvass.entries)

        if self._promise(canvass):
            self.lease_to(canvass.term.server)
            await self._news.until(has_entries, self._settings.vote_wait_s)
        return Vote(has_entries() and self._promise(canvass), self.promised, self.lessee)

    def _promise(self, canvass: Canvass) -> bool:
        is_of_this_vsg = set(canvass.vsg) == set(self._charter.vsg)
        if not self._replica.is_whole or not is_of_this_vsg or canvass.term < self.promised:
            return False
        if canvass.term > self.promised:
            self._replica.amend(promised=canvass.term)
        return True
