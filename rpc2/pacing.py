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

MIN_FRAME_BYTES = 1 * KIB  # smaller frames would lose over a tenth of a modem to headers
_INITIAL_WINDOW_BYTES = 3 * KIB
_MAX_WINDOW_BYTES = 16 * MIB
_FRAMES_PER_WINDOW = 16
_MARGIN_S = 0.1
_MARGIN_OF_RTT = 0.125
_SMALL_BYTES = 200  # so little takes next to no time on any link
_UNUSED_WINDOW_S = 0.25


class _Point(NamedTuple):
    """An acknowledged place in the stream."""

    wire_bytes: int
    arrived_s: float  # on the peer's clock


class _Write(NamedTuple):
    end: int  # position in the stream
    wire_bytes: int  # the same, with the overhead of TLS
    sent_s: float
    heard_bytes: int  # how much we had received by then
    alone: bool  # small, and sent into an empty link
    acknowledged: _Point  # the latest by then
    oldest_sent_s: float  # of the writes then in flight


class Pacer:
    def __init__(self, estimates: Estimates) -> None:
        self.window_bytes = _INITIAL_WINDOW_BYTES
        self.loaded_rtt_s: float | None = None  # smoothed, with queueing
        self.sent_bytes = 0
        self.acknowledged_bytes = 0
        self.is_draining = False
        self._estimates = estimates
        self._meter = RateMeter()
        self._writes: deque[_Write] = deque()
        self._wire_bytes = 0
        self._point = _Point(0, -math.inf)
        self._base_delay_s = math.inf
        self._window_used_s = -math.inf
        self._congested_since_s: float | None = None

    @property
    def in_flight_bytes(self) -> int:
        return self.sent_bytes - self.acknowledged_bytes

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
        alone = self.in_flight_bytes <= _SMALL_BYTES
        oldest_s = self.oldest_write_s(now_s)
        self._writes.append(
            _Write(
                self.sent_bytes, self._wire_bytes, now_s, heard_bytes, alone, self._point, oldest_s
            )
        )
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
        if write.alone or delay_s < self._base_delay_s:
            self._base_delay_s = delay_s
        if write.alone:
            self.is_draining = False
        self._measure_rtt(write, rtt_s, heard_bytes)
        self._measure_rate(write, arrived_s, rtt_s, now_s - held_s)
        if window_was_used:
            self._window_used_s = now_s
            self.window_bytes = min(self.window_bytes + size_bytes, _MAX_WINDOW_BYTES)
        self._fit_window(rtt_s, delay_s - self._base_delay_s, now_s)

    def _measure_rtt(self, write: _Write, rtt_s: float, heard_bytes: int) -> None:
        estimates = self._estimates
        self.loaded_rtt_s = _smooth(self.loaded_rtt_s, rtt_s)
        if estimates.rtt_s is None:
            estimates.rtt_s = rtt_s
        elif rtt_s < estimates.rtt_s / 3:
            # A better link, it seems. Small calls cannot measure it, but they can refute a rate.
            size_bits = 8 * (write.wire_bytes - write.acknowledged.wire_bytes)
            if size_bits / rtt_s > 2 * (estimates.send_bps or estimates.receive_bps or math.inf):
                self._meter.forget()
                estimates.send_bps = estimates.receive_bps = None
            estimates.rtt_s = rtt_s
        elif rtt_s < estimates.rtt_s or (
            write.alone and heard_bytes - write.heard_bytes <= _SMALL_BYTES
        ):
            estimates.rtt_s = _smooth(estimates.rtt_s, rtt_s)

    def _measure_rate(self, write: _Write, arrived_s: float, rtt_s: float, acked_s: float) -> None:
        previous, self._point = self._point, _Point(write.wire_bytes, arrived_s)
        # If this write was already waiting when the previous point arrived, the link never idled.
        if write.sent_s + self._base_delay_s + TICK_S < previous.arrived_s:
            self._meter.add_busy_spell(
                write.wire_bytes - previous.wire_bytes, arrived_s - previous.arrived_s
            )
        flight_s = min(arrived_s - write.acknowledged.arrived_s, acked_s - write.oldest_sent_s)
        self._meter.add_lower_bound(
            write.wire_bytes - write.acknowledged.wire_bytes, max(flight_s, rtt_s)
        )
        if self._meter.bytes_per_s is not None:
            self._estimates.send_bps = 8 * self._meter.bytes_per_s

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
            self.is_draining = True


def _smooth(average: float | None, sample: float) -> float:
    return sample if average is None else average + (sample - average) / 4
