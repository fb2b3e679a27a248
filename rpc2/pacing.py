"""Keeps the bytes in flight to about what the link holds, with no I/O.

TCP would fill every buffer on the path, and an urgent call would then wait behind them. So the
receiver acknowledges writes with their time of arrival on its own clock. Arrival minus departure
is the one-way delay plus a constant; its excess over the least such value is time spent queueing
in our direction, whatever goes on in the other. The window is the rate times the round trip
without that queueing, plus a margin that keeps the link busy.
"""

import math
from collections import deque
from typing import NamedTuple

from rpc2.errors import ProtocolError
from rpc2.estimates import TICK_S, Estimates, RateMeter
from rpc2.limits import KIB, MAX_FRAME_BYTES, MIB

MIN_FRAME_BYTES = 1380  # with its headers it fills one TCP segment
_INITIAL_WINDOW_BYTES = 3 * KIB
_MAX_WINDOW_BYTES = 16 * MIB
_FRAMES_PER_WINDOW = 16
_MARGIN_S = 0.1
_MARGIN_OF_RTT = 0.125
_SMALL_BYTES = 200  # so little takes next to no time on any link
_UNUSED_WINDOW_S = 0.25
_FOREIGN_QUEUE_S = 0.4
_LAN_RTT_S = 0.01
_SLOW_BPS = 1.5e6  # above this nothing is held back, so the next transfer corrects a rate
_FIRST_TRUST_S = 5.0  # for so long a slow rate stands against small writes that belie it
_TRUST_GROWTH = 4
_MAX_WRITES = 4096  # remembered for timing, should the peer not acknowledge them


class _Point(NamedTuple):
    """An acknowledged place in the stream."""

    wire_bytes: int
    arrived_s: float  # on the peer's clock


class _Write(NamedTuple):
    end: int  # position in the stream
    wire_bytes: int  # the same, with the overhead of TLS
    own_wire_bytes: int
    sent_s: float
    heard_bytes: int  # how much we had received by then
    alone: bool  # small, and sent into an empty link
    acknowledged: _Point  # the latest by then
    oldest_sent_s: float  # of the writes then in flight


class _BaseDelay:
    """The one-way delay without our own queueing, give or take the offset between the clocks."""

    def __init__(self) -> None:
        self.delay_s = math.inf
        self._least_rtt_s = math.inf
        self._least_return_s = math.inf

    def add(self, delay_s: float, rtt_s: float, was_alone: bool) -> None:
        return_s = rtt_s - delay_s
        self._least_rtt_s = min(self._least_rtt_s, rtt_s)
        self._least_return_s = min(self._least_return_s, return_s)
        if was_alone:
            # A longer path is longer both ways. A rise in our direction only is the queue of other
            # traffic: we match some of it to keep our share, but two connections that matched all
            # of each other's would outbid one another without end.
            least_s = self._least_rtt_s - self._least_return_s
            self.delay_s = least_s + (return_s - self._least_return_s) + _FOREIGN_QUEUE_S
        self.delay_s = min(self.delay_s, delay_s)


class Pacer:
    def __init__(self, estimates: Estimates) -> None:
        self.window_bytes = _INITIAL_WINDOW_BYTES
        self.loaded_rtt_s: float | None = None  # smoothed, with queueing
        self.sent_bytes = 0
        self.acknowledged_bytes = 0
        self._drain_from: int | None = None  # the position where sending stopped
        self._estimates = estimates
        self._meter = RateMeter()
        self._writes: deque[_Write] = deque(maxlen=_MAX_WRITES)
        self._wire_bytes = 0
        self._point = _Point(0, -math.inf)
        self._base = _BaseDelay()
        self._busy_s = -math.inf  # when the link was last seen full
        self._trust_s = _FIRST_TRUST_S
        self._path_rtts_s: deque[float] = deque(maxlen=2)  # of the last small writes
        self._window_used_s = -math.inf
        self._congested_since_s: float | None = None

    @property
    def in_flight_bytes(self) -> int:
        return self.sent_bytes - self.acknowledged_bytes

    @property
    def has_room(self) -> bool:
        return self.in_flight_bytes < self.window_bytes and self._drain_from is None

    @property
    def frame_bytes(self) -> int:
        return min(max(self.window_bytes // _FRAMES_PER_WINDOW, MIN_FRAME_BYTES), MAX_FRAME_BYTES)

    def oldest_write_s(self, now_s: float) -> float:
        return self._writes[0].sent_s if self._writes else now_s

    def expire_window(self, now_s: float) -> None:
        """Start small again after a rest: the link may have become a modem meanwhile."""
        if self.in_flight_bytes >= self.window_bytes // 2:
            self._window_used_s = now_s
        elif now_s - self._window_used_s > _UNUSED_WINDOW_S + 2 * (self.loaded_rtt_s or 0):
            self.window_bytes = min(self.window_bytes, _INITIAL_WINDOW_BYTES)

    def on_write(self, size_bytes: int, wire_bytes: int, heard_bytes: int, now_s: float) -> None:
        self.sent_bytes += size_bytes
        self._wire_bytes += wire_bytes
        is_drained = self._drain_from is not None and self._drain_from <= self.acknowledged_bytes
        alone = (size_bytes if is_drained else self.in_flight_bytes) <= _SMALL_BYTES
        write = _Write(
            end=self.sent_bytes,
            wire_bytes=self._wire_bytes,
            own_wire_bytes=wire_bytes,
            sent_s=now_s,
            heard_bytes=heard_bytes,
            alone=alone,
            acknowledged=self._point,
            oldest_sent_s=self.oldest_write_s(now_s),
        )
        self._writes.append(write)
        if self.in_flight_bytes >= self.window_bytes // 2:
            self._window_used_s = now_s

    def on_ack(
        self, size_bytes: int, arrived_s: float, held_s: float, heard_bytes: int, now_s: float
    ) -> None:
        if size_bytes > self.in_flight_bytes:
            raise ProtocolError("it acknowledged bytes that were never sent")
        window_was_used = self.in_flight_bytes >= self.window_bytes // 2
        self.acknowledged_bytes += size_bytes
        write = None
        while self._writes and self._writes[0].end <= self.acknowledged_bytes:
            write = self._writes.popleft()
        if write is None or write.end != self.acknowledged_bytes:
            return
        rtt_s = max(now_s - held_s - write.sent_s, TICK_S)
        delay_s = arrived_s - write.sent_s
        self._base.add(delay_s, rtt_s, write.alone)
        queued_s = delay_s - self._base.delay_s
        if write.alone:
            self._drain_from = None
        self._refute_rate(write, rtt_s, now_s)
        self._measure_rtt(write, rtt_s, heard_bytes)
        self._measure_rate(write, arrived_s, rtt_s, now_s - held_s)
        if window_was_used:
            self._window_used_s = now_s
            growth_bytes = min(size_bytes, self.window_bytes) * (
                3 if queued_s < _MARGIN_S / 4 else 1
            )
            self.window_bytes = min(self.window_bytes + growth_bytes, _MAX_WINDOW_BYTES)
        self._fit_window(rtt_s, queued_s, now_s)

    def _refute_rate(self, write: _Write, rtt_s: float, now_s: float) -> None:
        """Small calls cannot measure a better link, but they can show that a rate is wrong."""
        estimates = self._estimates
        known_bps = estimates.send_bps or estimates.receive_bps
        if known_bps is None or known_bps >= _SLOW_BPS or estimates.rtt_s is None:
            return
        is_too_fast = 8 * write.own_wire_bytes / rtt_s > 2 * known_bps
        was_far = len(self._path_rtts_s) > 1 and min(self._path_rtts_s) > 3 * _LAN_RTT_S
        if write.alone:
            self._path_rtts_s.append(rtt_s - 8 * write.own_wire_bytes / known_bps)
        if rtt_s < estimates.rtt_s / 3:
            is_wrong = is_too_fast or (was_far and rtt_s < _LAN_RTT_S)
        else:
            # A token bucket also lets small writes pass at once. It is found slow again each time.
            is_old = now_s - self._busy_s > self._trust_s
            is_wrong = is_too_fast and is_old
            self._trust_s *= _TRUST_GROWTH if is_wrong else 1
        if is_wrong:
            self._meter.forget()
            estimates.send_bps = estimates.receive_bps = None

    def _measure_rtt(self, write: _Write, rtt_s: float, heard_bytes: int) -> None:
        estimates = self._estimates
        self.loaded_rtt_s = _smooth(self.loaded_rtt_s, rtt_s)
        if estimates.rtt_s is None or rtt_s < estimates.rtt_s:
            estimates.rtt_s = rtt_s
        elif write.alone and heard_bytes - write.heard_bytes <= _SMALL_BYTES:
            estimates.rtt_s = _smooth(estimates.rtt_s, rtt_s)

    def _measure_rate(self, write: _Write, arrived_s: float, rtt_s: float, acked_s: float) -> None:
        previous, self._point = self._point, _Point(write.wire_bytes, arrived_s)
        # If this write was already waiting when the previous point arrived, the link never idled.
        if write.sent_s + self._base.delay_s + TICK_S < previous.arrived_s:
            self._busy_s = acked_s
            self._meter.add_busy_spell(
                write.wire_bytes - previous.wire_bytes, arrived_s - previous.arrived_s
            )
        else:
            self._meter.add_idle_spell()
        flight_s = min(arrived_s - write.acknowledged.arrived_s, acked_s - write.oldest_sent_s)
        self._meter.add_lower_bound(
            write.wire_bytes - write.acknowledged.wire_bytes, max(flight_s, rtt_s)
        )
        if (capacity := self._meter.capacity_bytes_per_s) is not None:
            self._estimates.send_bps = 8 * capacity
            if 8 * capacity >= _SLOW_BPS:
                self._trust_s = _FIRST_TRUST_S

    def _fit_window(self, rtt_s: float, queued_s: float, now_s: float) -> None:
        rate = self._meter.bytes_per_s
        if rate is None:
            return
        path_s = max(rtt_s - queued_s, 0)
        margin_s = _MARGIN_S + _MARGIN_OF_RTT * path_s
        fitting_bytes = int(rate * (path_s + margin_s)) + MIN_FRAME_BYTES
        self.window_bytes = min(self.window_bytes, fitting_bytes)
        # More queueing than the window explains, if it lasts, may really be a longer path. Only a
        # small write into an empty link can tell.
        if queued_s <= 1.25 * (margin_s + (MIN_FRAME_BYTES + self.frame_bytes) / rate):
            self._congested_since_s = None
        elif self._congested_since_s is None:
            self._congested_since_s = now_s
        elif now_s - self._congested_since_s > 3 * rtt_s:
            self._congested_since_s = None
            self._drain_from = self.sent_bytes


def _smooth(average: float | None, sample: float) -> float:
    return sample if average is None else average + (sample - average) / 4
