"""Letting a burst of changes gather. Larger batches compress better, and some changes cancel."""

import asyncio
import math

from venus_agent.cml.log import ModifyLog
from venus_agent.remote.policy import Policy
from venus_agent.tasks import Signal

_LEAST_S = 0.002
_BUSY_S = 0.1
_LEAST_GAP_S = 0.25
_MOST_GAP_S = 2.0
"""A rest ends a burst. The longer the burst has lasted, the longer a rest that takes."""


class Gatherer:
    """A lone change hardly waits. The longer a burst lasts, the longer its changes do."""

    def __init__(self, log: ModifyLog, policy: Policy, max_records: int) -> None:
        self.hurried = Signal()
        self._log = log
        self._policy = policy
        self._max_records = max_records
        self._now_s = asyncio.get_running_loop().time
        self._pause_s = _LEAST_S
        self._burst_began_s = 0.0
        self._sent_s = -math.inf

    async def gather(self) -> None:
        now_s, log = self._now_s(), self._log
        lasted_s = self._sent_s - self._burst_began_s
        if now_s - self._sent_s > min(max(lasted_s / 4, _LEAST_GAP_S), _MOST_GAP_S):
            self._burst_began_s = now_s
        has_room = (
            log.unacknowledged_count < self._max_records
            and log.unacknowledged_bytes < self._policy.batch_bytes() // 4
        )
        saving_s = min(now_s - self._burst_began_s, self._policy.gather_s()) if has_room else 0
        if pause_s := max(self._pause_s, saving_s):
            await self.hurried.wait(pause_s)
        else:
            await asyncio.sleep(0)

    def note_idle(self) -> None:
        self._pause_s = _LEAST_S

    def note_sent(self) -> None:
        self._sent_s = self._now_s()
        is_busy = 0 < self._log.unacknowledged_count < self._max_records
        self._pause_s = min(self._pause_s * 2 + _LEAST_S, _BUSY_S) if is_busy else 0
