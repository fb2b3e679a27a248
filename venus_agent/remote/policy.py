"""How a volume uses the link that it has: one code path, with different numbers."""

from enum import StrEnum

from venus_agent.remote.attachment import Attachment
from venus_agent.settings import KIB, MIB

_WEAK_BELOW_BPS = 1e6
_STRONG_ABOVE_BPS = 1.5e6
_FAST_BPS = 200e6
_ASSUMED_BPS = 10e6
_MODEM_BPS = 9600
_MODEM_AGING_S = 600.0
_CHUNK_S = 30.0


class State(StrEnum):
    CONNECTED = "connected"
    WEAK = "weak"
    DISCONNECTED = "disconnected"


class Policy:
    def __init__(self, attachment: Attachment) -> None:
        self._attachment = attachment
        self._is_weak = False

    def state(self) -> State:
        if self._attachment.session is None:
            return State.DISCONNECTED
        self._is_weak = self.send_bps() < (_STRONG_ABOVE_BPS if self._is_weak else _WEAK_BELOW_BPS)
        return State.WEAK if self._is_weak else State.CONNECTED

    def send_bps(self) -> float:
        session = self._attachment.session
        return (session and session.connection.estimates.send_bps) or _ASSUMED_BPS

    def receive_bps(self) -> float:
        session = self._attachment.session
        return (session and session.connection.estimates.receive_bps) or _ASSUMED_BPS

    def aging_s(self) -> float:
        """How long a record waits, in case a later one cancels it."""
        if self.state() is not State.WEAK:
            return 0
        return min(_MODEM_AGING_S, _MODEM_AGING_S * _MODEM_BPS / self.send_bps())

    def batch_bytes(self) -> int:
        return min(int(self.send_bps() / 8 * _CHUNK_S), 64 * MIB)


def compression_level(link_bps: float) -> int:
    """The hardest that keeps up with the link."""
    for above_bps, level in (_FAST_BPS, 0), (20e6, 1), (4e6, 3):
        if link_bps > above_bps:
            return level
    return 15


def bytes_per_second(link_bps: float, at_most_bytes: int) -> int:
    return max(4 * KIB, min(int(link_bps / 8), at_most_bytes))
