"""How a replica comes to hold its volume, gets it back, and gives it up."""

import asyncio
import logging
from collections.abc import Callable

from cluster.protocol import refusals
from cluster.protocol.peers import Phase
from cluster.server.charter import Charter
from cluster.server.replication import standing
from cluster.server.replication.peers import Peers
from cluster.server.replication.refill import Download
from cluster.server.replication.replicator import Replicator
from cluster.server.replication.salvage import move_in
from cluster.server.replication.supply import Supply
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from cluster.server.storage.space import refusing_when_full
from cluster.server.tasks import Pace
from cluster.volume.rules import RULES_VERSION
from cluster.volume.state import State
from rpc2 import LinkDown, Refused

log = logging.getLogger("vice")


class Lifecycle:
    def __init__(
        self,
        charter: Charter,
        replica: Replica,
        replicator: Replicator,
        peers: Peers,
        supply: Supply,
        settings: Settings,
    ) -> None:
        self._charter = charter
        self._replica = replica
        self._replicator = replicator
        self._peers = peers
        self._supply = supply
        self._settings = settings
        self._complaint = ""

    def found_if_new(self) -> None:
        replica = self._replica
        if self._is_new():
            replica.rows.clear()  # of an import or a founding that was not finished
            overlay = replica.overlay()
            State(overlay).found(self._charter.volume.founding_acl)
            with replica.overwriting(overlay.written, {}):
                replica.staged.clear()
            replica.amend(phase=Phase.WHOLE, digest=overlay.digest())

    async def run(self, on_left: Callable[[], None]) -> None:
        while True:
            # A first dial that fails brings no news, and a founder may be waiting for that.
            is_blank = self._replica.phase is Phase.BLANK
            await self._replicator.news.until(
                self._has_work, self._settings.retry_s if is_blank else None
            )
            if standing.may_leave(self._charter, self._replica, self._replicator.heard()):
                on_left()
                return
            try:
                with refusing_when_full():
                    self.found_if_new()
                    await self._fill()
                self._complaint = ""
            except (Refused, LinkDown) as error:
                self._complain(error)
                await asyncio.sleep(self._settings.retry_s)

    def _is_new(self) -> bool:
        return (
            self._replica.phase is Phase.BLANK
            and not any(map(self._peers.is_untried, self._charter.other_members))
            and standing.may_found(self._charter, self._replicator.heard())
        )

    def _donor(self, heard: standing.Heard) -> str | None:
        return standing.donor_for(
            self._charter, self._replica, heard, self._settings.replay_records
        )

    def _has_work(self) -> bool:
        heard = self._replicator.heard()
        return (
            self._replica.header.phase is Phase.FILLING
            or standing.may_leave(self._charter, self._replica, heard)
            or self._is_new()
            or self._donor(heard) is not None
        )

    async def _fill(self) -> None:
        replica = self._replica
        with replica.chunks.lease():
            if replica.header.phase is not Phase.FILLING:
                await self._download()
            if replica.header.phase is Phase.FILLING:
                await move_in(replica, Pace(self._settings))
                log.info("the copy of %s is complete", self._charter.name)

    async def _download(self) -> None:
        charter, replica = self._charter, self._replica
        async with replica.reordering:
            name = self._donor(heard := self._replicator.heard())
            if name is None or (donor := self._peers.connection(name)) is None:
                return
            if (theirs := heard[name]) and theirs.rules > RULES_VERSION:
                raise Refused(refusals.INVALID, f"{name} runs a newer release: upgrade this server")
            replica.freeze(True)
        log.info("filling %s from %s", charter.name, name)
        try:
            download = Download(charter.id, replica, donor, self._supply, self._settings.slice_rows)
            target = await download.run()
        except (Refused, LinkDown, OSError):
            replica.freeze(False)
            raise
        try:
            replica.generation += 1
            replica.amend(phase=Phase.FILLING, target=target)
        finally:
            replica.freeze(False)

    def _complain(self, error: Refused | LinkDown) -> None:
        is_lasting = isinstance(error, Refused) and error.code != refusals.UNAVAILABLE
        if is_lasting and str(error) != self._complaint:
            log.warning("cannot fill %s: %s", self._charter.name, error)
            self._complaint = str(error)
