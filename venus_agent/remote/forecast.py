"""When a volume's backlog should have drained."""

import asyncio
import math

from venus_agent.cml.log import ModifyLog, Stage
from venus_agent.remote.policy import Policy, State
from venus_agent.remote.reintegrator import Sent
from venus_agent.remote.selection import RECORD_BYTES
from venus_agent.remote.uploader import Uploader

_MEMORY_BYTES = 4_000_000
_PRIOR_BYTES = 20_000


class Forecast:
    """Supposes that the backlog will shrink on the wire as recent batches did."""

    def __init__(self, log: ModifyLog, policy: Policy, uploader: Uploader) -> None:
        self._uploader = uploader
        self._log = log
        self._policy = policy
        self._logged_bytes = self._wire_bytes = float(_PRIOR_BYTES)

    def learn(self, sent: Sent) -> None:
        if logged_bytes := sent.content_bytes + sent.records * RECORD_BYTES:
            kept = math.exp(-logged_bytes / _MEMORY_BYTES)
            self._logged_bytes = self._logged_bytes * kept + logged_bytes
            self._wire_bytes = self._wire_bytes * kept + sent.wire_bytes

    def drain_s(self) -> float | None:
        """None if it waits for a link, the user or a refusal."""
        if not self._log.unacknowledged_count:
            return 0
        aging_s = self._policy.aging_s()
        if self._policy.state() is State.DISCONNECTED or aging_s == math.inf:
            return None
        now_s = asyncio.get_running_loop().time()
        byte_s = 8 / self._policy.send_bps() * self._wire_bytes / self._logged_bytes
        done_s, uploaded_bytes = now_s, self._uploader.uploaded_bytes
        for pending in self._log.unacknowledged():
            if pending.refusal:
                return None
            left_bytes = pending.size_bytes
            if pending.stage is Stage.FRESH:
                done_s = max(done_s, pending.logged_s + aging_s)
            else:
                left_bytes = max(left_bytes - uploaded_bytes, 0)
                uploaded_bytes -= pending.size_bytes - left_bytes
            done_s += (left_bytes + RECORD_BYTES) * byte_s
        return done_s - now_s
