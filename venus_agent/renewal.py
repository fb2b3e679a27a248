"""Renewing the laptop's certificate: in good time, and whenever a server finds it expired."""

import asyncio
import logging
from pathlib import Path

from cluster import enrolment
from cluster.protocol import refusals
from rpc2 import TlsNetwork
from venus_agent.tasks import Worker
from venus_agent.venus import Venus

log = logging.getLogger(__name__)

_CHECK_S = 3600.0
_LOCKED_OUT_RETRY_S = 10.0


class Renewal:
    def __init__(
        self, venus: Venus, network: TlsNetwork, state: Path, membership: enrolment.Membership
    ) -> None:
        self._venus = venus
        self._network = network
        self._state = state
        self._membership = membership
        self._not_before_s = 0.0
        self._worker = Worker("renewing the certificate", self._step)
        venus.servers.changed.listen(self._worker.wake)
        venus.tasks.spawn(self._worker.run())

    async def _step(self) -> float:
        servers = self._venus.servers
        now_s = asyncio.get_running_loop().time()
        expired = [name for name, each in servers.refusals.items() if each.code == refusals.EXPIRED]
        is_due = enrolment.renewal_due(self._membership, self._venus.host.now_ns() // 10**9)
        if servers.disconnected_by_choice or not (expired or is_due):
            return _CHECK_S
        pause_s = _LOCKED_OUT_RETRY_S if expired else _CHECK_S
        if now_s < self._not_before_s and (self._not_before_s - now_s) <= pause_s:
            return self._not_before_s - now_s
        self._not_before_s = now_s + pause_s
        try:
            self._membership = await asyncio.to_thread(enrolment.renew, self._state)
        except enrolment.EnrolmentError as failure:
            log.info("the certificate could not be renewed: %s", failure)
            return pause_s
        self._network.credentials = self._membership.credentials
        # A server judges a connection by the certificate that opened it, which will expire.
        for link in list(servers.links.values()):
            if link.connection:
                link.connection.close("the certificate was renewed")
        return pause_s
