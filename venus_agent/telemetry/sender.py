"""Handing reports to a server, within a small share of the link."""

import asyncio
import math
from importlib.metadata import version

from msgspec import msgpack

from cluster.protocol.reports import SUBMIT_REPORTS, Submission
from rpc2 import Connection, Priority, Refused
from venus_agent.errors import CommandError
from venus_agent.remote.attachment import Session
from venus_agent.remote.preferences import Mode
from venus_agent.tasks import Worker
from venus_agent.telemetry.spool import Spool
from venus_agent.venus import Venus

QUIET_S = 10.0
"""A new connection is left to validation and to the user's work for this long."""
SHARE = 0.015
_CALL_BYTES = 250
"""Frames, TLS records and receipts, both ways."""
_MAX_BYTES_PER_S = 2048
"""Half of what a server allows."""
_NEAR_RTT_S = 0.03
_NEAR_BPS = 256_000
_MODEM_BPS = 9600
_PATIENCE_S = 5.0
_TICK_S = 0.001
_CAUTION = 1.5
"""A call's duration leaves out the receipts that follow it."""
_BATCH_S = 8.0
_DEMANDED_BYTES = 32 * 1024
_PAUSE_AFTER_REFUSAL_S = 60.0


class Sender:
    def __init__(self, venus: Venus, spool: Spool) -> None:
        self.worker = Worker("sending reports", self._step)
        self._venus = venus
        self._spool = spool
        self._now_s = asyncio.get_running_loop().time
        self._connection: Connection | None = None
        self._introduced: Connection | None = None
        self._next_s = 0.0
        self._least_rtt_s = math.inf
        """The estimate itself soon takes a modem's slowness for distance."""
        self._seen_bps = math.inf
        """As the last call found the link."""
        self._turn = asyncio.Lock()
        venus.servers.changed.listen(self.worker.wake)

    async def send_now(self) -> int:
        """Sends the newest, whatever the mode. Says how many went."""
        sessions = (volume.attachment.session for volume in self._venus.volumes)
        if (session := next(filter(None, sessions), None)) is None:
            raise CommandError("no server can be reached: reports are kept until one can")
        return await self._send(session, _DEMANDED_BYTES)

    async def _step(self) -> float | None:
        volumes = list(self._venus.volumes)
        session = next(filter(None, (volume.attachment.session for volume in volumes)), None)
        if session is None or any(volume.policy.mode is Mode.METERED for volume in volumes):
            return None
        if session.connection is not self._connection:
            self._connection = session.connection
            self._least_rtt_s = session.connection.estimates.rtt_s or math.inf
            self._next_s = max(self._next_s, self._now_s() + QUIET_S)
        if self._now_s() < self._next_s:
            return self._next_s - self._now_s()
        # On a modem, smaller batches would spend most of the share on the calls themselves.
        room_bytes = max(int(self._bytes_per_s(session) * _BATCH_S), _CALL_BYTES)
        try:
            sent = await self._send(session, room_bytes)
        except TimeoutError:
            return 0
        except Refused:
            # Status tells of a server that refuses this laptop, and the reports can wait.
            self._next_s = self._now_s() + _PAUSE_AFTER_REFUSAL_S
            return 0
        return 0 if sent else None

    async def _send(self, session: Session, room_bytes: int) -> int:
        async with self._turn:
            if not (reports := self._spool.newest(room_bytes)):
                return 0
            connection = session.connection
            release = "" if connection is self._introduced else version("codetta")
            request = msgpack.encode(Submission(tuple(each[1:] for each in reports), release))
            start_s, cost_bytes = self._now_s(), len(request) + _CALL_BYTES
            self._next_s = start_s + cost_bytes / self._bytes_per_s(session)
            # Behind a long upload the ages would go stale, so the call is withdrawn and made anew.
            transfer_s = len(request) * 8 / self._link_bps(session)
            rtt_s = connection.estimates.rtt_s or 0
            self._least_rtt_s = min(self._least_rtt_s, rtt_s or math.inf)
            async with asyncio.timeout(_PATIENCE_S + 2 * (transfer_s + rtt_s)):
                await connection.call(SUBMIT_REPORTS, request, Priority.TELEMETRY)
            # Only traffic corrects an estimate, so a slow call may be the first sign of a modem.
            seen_s = _CAUTION * max(self._now_s() - start_s - self._least_rtt_s, _TICK_S)
            self._seen_bps = max(cost_bytes * 8 / seen_s, _MODEM_BPS)
            self._next_s = start_s + cost_bytes / self._bytes_per_s(session)
            self._introduced = connection
            self._spool.forget(reports)
            return len(reports)

    def _bytes_per_s(self, session: Session) -> float:
        return min(min(self._link_bps(session), self._seen_bps) / 8 * SHARE, _MAX_BYTES_PER_S)

    def _link_bps(self, session: Session) -> float:
        """A link that is not measured yet is no faster than its round trip suggests."""
        is_near = (session.connection.estimates.rtt_s or 0) < _NEAR_RTT_S
        assumed_bps = _NEAR_BPS if is_near else _MODEM_BPS
        return self._venus.servers.gauge.known_bps(session.server) or assumed_bps
