"""How a volume uses the link that it has: one code path, with different numbers."""

import math
from enum import StrEnum

from venus_agent.remote.attachment import Attachment
from venus_agent.remote.preferences import Mode
from venus_agent.remote.servers import Servers
from venus_agent.settings import KIB, MIB

FEW_CHUNKS = 16
"""So small an edit goes as deltas on any link: making them takes milliseconds."""

_FAST_BPS = 200e6
_THRIFTY_BPS = 4e6
_MODEM_BPS = 9600
_MODEM_AGING_S = 600.0
_CHOSEN_AGING_S = 10.0
"""The least for a volume that is weak by choice, on a link so good that it would have none."""
_CHUNK_S = 30.0
_GATHER_S = 5.0


class State(StrEnum):
    CONNECTED = "connected"
    WEAK = "weak"
    DISCONNECTED = "disconnected"


class Policy:
    def __init__(self, attachment: Attachment, servers: Servers) -> None:
        self._attachment = attachment
        self._preferences = servers.preferences
        self._gauge = servers.gauge

    @property
    def mode(self) -> Mode:
        return self._preferences.mode(self._attachment.volume)

    @property
    def is_metered(self) -> bool:
        return self.mode is Mode.METERED

    def state(self) -> State:
        if self._attachment.session is None:
            return State.DISCONNECTED
        return State.WEAK if self._attachment.is_weak else State.CONNECTED

    def send_bps(self) -> float:
        return self._gauge.send_bps(self._server)

    def receive_bps(self) -> float:
        return self._gauge.receive_bps(self._server)

    def aging_s(self) -> float:
        """How long a record waits, in case a later one cancels it. Infinite: until asked for."""
        if self.is_metered:
            return math.inf
        if self.state() is not State.WEAK:
            return 0
        if self._preferences.aging_s is not None:
            return self._preferences.aging_s
        aging_s = _MODEM_AGING_S * min(_MODEM_BPS / self.send_bps(), 1)
        return max(aging_s, _CHOSEN_AGING_S) if self.mode is Mode.WEAK else aging_s

    def gather_s(self) -> float:
        """How long a steady stream of changes may be held up for the sake of fewer bytes."""
        return _GATHER_S if self.send_bps() <= _THRIFTY_BPS and self.mode is not Mode.STRONG else 0

    def batch_bytes(self) -> int:
        return min(int(self.send_bps() / 8 * _CHUNK_S), 64 * MIB)

    def send_level(self) -> int:
        return self._level(self.send_bps())

    def receive_level(self) -> int:
        return self._level(self.receive_bps())

    def _level(self, link_bps: float) -> int:
        """The hardest compression that keeps up with the link, unless bytes count for more."""
        if self.mode in (Mode.WEAK, Mode.METERED):
            link_bps = min(link_bps, _THRIFTY_BPS)
        for above_bps, level in (_FAST_BPS, 0), (20e6, 1), (_THRIFTY_BPS, 3), (500e3, 15):
            if link_bps > above_bps:
                return level
        return 19

    @property
    def _server(self) -> str:
        session = self._attachment.session
        return session.server if session else ""


def bytes_per_second(link_bps: float, at_most_bytes: int) -> int:
    return max(4 * KIB, min(int(link_bps / 8), at_most_bytes))
