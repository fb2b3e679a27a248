"""What real traffic has shown of a link."""

from collections import deque
from dataclasses import dataclass

from rpc2.limits import KIB

TICK_S = 0.001  # the resolution of times on the wire, and of uvloop's clock

_MEMORY_S = 3.0
_MAX_SAMPLES = 512
_MIN_SAMPLES = 2
_CONVINCING_S = 0.5
_CONVINCING_BYTES = 32 * KIB
_LONG_SPELL_S = 1.5  # of two samples together; against so much, jitter hardly counts
_LONG_SPELLS = 8
_MAX_WASTE = 2.5
_BURST_BYTES = 2 * KIB  # a token bucket lets this much pass at any speed


@dataclass(slots=True)
class Estimates:
    """Each is None until known. Rates are bits per second; the round trip is the idle link's."""

    rtt_s: float | None = None
    send_bps: float | None = None
    receive_bps: float | None = None


class RateMeter:
    """The capacity of one direction, from how fast bytes arrived while the link was never idle."""

    def __init__(self) -> None:
        self.bytes_per_s: float | None = None
        self._samples: deque[tuple[int, float]] = deque()
        self._bytes = 0
        self._busy_s = 0.0
        self._long_spell_rates: deque[float] = deque(maxlen=_LONG_SPELLS)
        self._is_busy = False
        self._lone_spell: tuple[int, float] | None = None

    @property
    def capacity_bytes_per_s(self) -> float | None:
        """On a modem, TCP resends at first what is only queued. The best spell was free of that."""
        if self.bytes_per_s is None:
            return None
        best = max(self._long_spell_rates, default=0.0)
        return min(max(best, self.bytes_per_s), _MAX_WASTE * self.bytes_per_s)

    def add_busy_spell(self, size_bytes: int, duration_s: float) -> None:
        # A bottleneck delays one write after another. A lone delay is a peer that paused.
        if not self._is_busy:
            self._is_busy = True
            self._lone_spell = (size_bytes, duration_s)
            return
        if self._lone_spell:
            self._add_sample(*self._lone_spell)
            self._lone_spell = None
        self._add_sample(size_bytes, duration_s)

    def add_idle_spell(self) -> None:
        self._is_busy = False

    def _add_sample(self, size_bytes: int, duration_s: float) -> None:
        if self._samples and (pair_s := self._samples[-1][1] + duration_s) >= _LONG_SPELL_S:
            self._long_spell_rates.append((self._samples[-1][0] + size_bytes) / pair_s)
        self._samples.append((size_bytes, duration_s))
        self._bytes += size_bytes
        self._busy_s += duration_s
        while len(self._samples) > _MAX_SAMPLES or (
            len(self._samples) > _MIN_SAMPLES and self._busy_s - self._samples[0][1] > _MEMORY_S
        ):
            old_bytes, old_s = self._samples.popleft()
            self._bytes -= old_bytes
            self._busy_s -= old_s
        if len(self._samples) >= _MIN_SAMPLES and (
            self._busy_s >= _CONVINCING_S or self._bytes >= _CONVINCING_BYTES
        ):
            self.bytes_per_s = self._bytes / max(self._busy_s, TICK_S)

    def add_lower_bound(self, size_bytes: int, duration_s: float) -> None:
        """Note that so much was delivered in this time, perhaps with the link idle in between."""
        bound = size_bytes / (duration_s + TICK_S)
        if self.bytes_per_s is None:
            if size_bytes >= _CONVINCING_BYTES:
                self.bytes_per_s = bound
        elif size_bytes >= _BURST_BYTES and bound > 1.1 * self.bytes_per_s:
            self._start_over()
            self.bytes_per_s = bound

    def forget(self) -> None:
        self._long_spell_rates.clear()
        self._start_over()

    def _start_over(self) -> None:
        self.bytes_per_s = None
        self._is_busy = False
        self._samples.clear()
        self._bytes = 0
        self._busy_s = 0.0
