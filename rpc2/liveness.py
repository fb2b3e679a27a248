"""Decides when to ping a silent peer and when to give it up, with no I/O.

Any byte from the peer is a sign of life. So a slow handler or a long transfer never times out.
"""

import math

_WAITING_QUIET_S = 2.0
_IDLE_QUIET_S = 8.0
_PATIENCE_S = 5.5
_MAX_RTT_S = 20.0


class Liveness:
    def __init__(self, is_dialler: bool, rtt_s: float, now_s: float) -> None:
        self.heard_s = now_s
        self.rtt_s = rtt_s
        self._is_dialler = is_dialler
        self._waiting_since_s = math.inf
        self._pinged_s = math.inf

    def on_heard(self, now_s: float) -> None:
        self.heard_s = now_s
        self._pinged_s = math.inf

    def on_ping(self, now_s: float) -> None:
        self._pinged_s = min(self._pinged_s, now_s)

    def set_waiting(self, waiting: bool, now_s: float) -> None:
        self._waiting_since_s = min(self._waiting_since_s, now_s) if waiting else math.inf

    @property
    def ping_at_s(self) -> float:
        if self._pinged_s < math.inf:
            return math.inf
        waiting_s = max(self.heard_s, self._waiting_since_s) + _WAITING_QUIET_S + self._rtt_s
        return min(waiting_s, self.heard_s + self._idle_quiet_s)

    @property
    def dead_at_s(self) -> float:
        return min(self._pinged_s + self._patience_s, self.abandoned_at_s)

    @property
    def abandoned_at_s(self) -> float:
        """By when the peer has given us up, even if it was we who slept and never pinged."""
        return self.heard_s + self._idle_quiet_s + self._patience_s

    @property
    def _idle_quiet_s(self) -> float:
        # The listener waits a little longer, so that one ping serves both sides.
        return _IDLE_QUIET_S if self._is_dialler else _IDLE_QUIET_S + 1 + 2 * self._rtt_s

    @property
    def _patience_s(self) -> float:
        return _PATIENCE_S + 3 * self._rtt_s

    @property
    def _rtt_s(self) -> float:
        return min(self.rtt_s, _MAX_RTT_S)
