"""The promises that hold at every moment, checked between the steps of a simulation."""

import asyncio
import errno
import logging

from rpc2.emulation import LinkState, Mode
from tests.simulation.checks import stale_rows
from tests.simulation.ledger import Violation
from tests.simulation.network import has_no_call_under_way

_BREAK_S = 1.0
"""On a perfect link, a change reaches a cache within this time."""


class Monitor(logging.Handler):
    def __init__(self, simulation):
        super().__init__(logging.WARNING)
        self._sim = simulation
        self._complaints = []
        self._unheard = {}
        self._closed = {}
        self._compared = {}
        self._acknowledged = {}

    def emit(self, record):
        if record.levelno >= logging.ERROR and not _is_of_no_room_for_a_replica(record):
            self._complaints.append(f"logged error: {self.format(record)}")
        elif record.name == "venus_agent.remote.offers" and not (
            self._sim.has_lost_a_disk or self._sim.has_dropped_newest_replica
        ):
            self._complaints.append(f"forgetful servers: {record.getMessage()}")

    def after_fault(self):
        self._unheard.clear()
        if not self._sim.is_redundant:
            self._acknowledged.clear()

    def check(self):
        if self._complaints:
            raise Violation(self._complaints[0])
        for laptop in self._sim.laptops:
            for volume in laptop.venus.volumes:
                self._check_trust(laptop, volume)
                if self._sim.is_redundant and not laptop.has_settled_for_one:
                    self._check_copies(laptop, volume)

    def _check_copies(self, laptop, volume):
        """A record leaves the log only when two replicas have it."""
        log, vsg = volume.local.log, volume.attachment.location.vsg
        kept = {pending.id for pending in (*log.acknowledged(), *log.unacknowledged())}
        left = self._acknowledged.get(volume, set()) - kept
        self._acknowledged[volume] = {pending.id for pending in log.acknowledged()}
        replicas = [self._sim.replica_on(name, volume.id) for name in vsg]
        if left and all(replicas) and not self._sim.has_lost_a_disk:
            for store_id in left:
                copies = sum(replica.state.has_applied(store_id) for replica in replicas)
                if copies < min(2, len(vsg)):
                    raise Violation(
                        f"too few copies: {laptop.name} let go of a record with {copies}"
                    )

    def _check_trust(self, laptop, volume):
        """A cache that believes in its callback shows what its server has.

        However slow the link, that holds once the server's last break has been answered.
        """
        attachment, stamp, session = volume.attachment, volume.local.stamps.stamp, None
        if not attachment.is_stale and not attachment.turn.locked():
            session = attachment.session
        is_sure = session and session.is_validated and session.is_reconciled
        replica = is_sure and self._sim.replica_on(session.server, volume.id)
        if not replica or not replica.is_whole:
            self._unheard.pop(volume, None)
            return
        state, now_s = (session, stamp, replica.position.stamp), asyncio.get_running_loop().time()
        # The news of a close takes a few turns of the loop, and no time.
        if not session.connection.is_open and self._closed.setdefault(session, now_s) < now_s:
            raise Violation(f"stale cache: {laptop.name} trusts a link that it knows to be down")
        if stamp != replica.position.stamp:
            is_news = self._unheard.get(volume, (None,))[0] != state
            is_prompt = self._is_perfect(laptop.name, session.server)
            if is_news or not (is_prompt or has_no_call_under_way(session.connection)):
                self._unheard[volume] = state, now_s
            if now_s < self._unheard[volume][1] + _BREAK_S:
                return
        if self._compared.get(volume) != (state, volume.local.log.revision):
            self._compared[volume] = state, volume.local.log.revision
            for row in stale_rows(volume.local, replica.state, laptop.identity.name):
                raise Violation(f"stale cache: on {laptop.name}, {row}")

    def _is_perfect(self, a, b):
        topology = self._sim.topology
        is_up = topology.route(a, b) is topology.route(b, a) is Mode.UP
        return is_up and topology.link(a) == topology.link(b) == LinkState()


def _is_of_no_room_for_a_replica(record):
    """An administrator must hear of that, and the server tries again."""
    causes = (getattr(arg, "errno", None) for arg in record.args)
    return record.name == "vice" and record.funcName == "_start" and errno.ENOSPC in causes
