"""Moves bytes as a topology allows: up the sender's line, down the receiver's, then the delay."""

import asyncio
import math
from collections import deque
from collections.abc import Callable

from rpc2.emulation.topology import Mode, Topology

_PACKET_S = 0.005
_MIN_PACKET_BYTES = 256
_TIMER_SLACK_S = 0.001  # uvloop rounds its timers to this

_Forward = Callable[[bytes], None]


class _Line:
    """One direction of a member's link: a queue without a bottom, shared by its connections."""

    def __init__(self, topology: Topology, member: str) -> None:
        self._topology = topology
        self._member = member
        self._queue: deque[tuple[Pipe, memoryview, _Forward]] = deque()
        self._rate_bps = topology.link(member).rate_bps
        self._head_since_s = 0.0  # when the first byte in the queue began to leave
        self._timer: asyncio.TimerHandle | None = None
        topology.watch(self._on_change)

    def put(self, pipe: "Pipe", data: bytes, forward: _Forward) -> None:
        if self._rate_bps is None and not self._queue:
            forward(data)
            return
        self._queue.append((pipe, memoryview(data), forward))
        if len(self._queue) == 1:
            self._restart()

    def drop(self, pipe: "Pipe") -> None:
        was_first = bool(self._queue) and self._queue[0][0] is pipe
        self._queue = deque(item for item in self._queue if item[0] is not pipe)
        if was_first:
            self._restart()

    def _on_change(self) -> None:
        rate_bps = self._topology.link(self._member).rate_bps
        if rate_bps != self._rate_bps:
            self._rate_bps = rate_bps
            if self._queue:
                self._restart()

    def _restart(self) -> None:
        self._head_since_s = asyncio.get_running_loop().time()
        self._arm()

    def _next_packet(self) -> tuple[int, float]:
        """Its size, and when it will have left."""
        size_bytes = len(self._queue[0][1])
        if self._rate_bps is None:
            return size_bytes, self._head_since_s
        size_bytes = min(size_bytes, max(int(self._rate_bps / 8 * _PACKET_S), _MIN_PACKET_BYTES))
        return size_bytes, self._head_since_s + 8 * size_bytes / self._rate_bps

    def _arm(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._queue:
            self._timer = asyncio.get_running_loop().call_at(self._next_packet()[1], self._transmit)

    def _transmit(self) -> None:
        # Time is counted from the last packet and not from now, so a late timer costs no speed.
        now_s = asyncio.get_running_loop().time() + _TIMER_SLACK_S
        while self._queue:
            size_bytes, left_s = self._next_packet()
            if left_s > now_s:
                break
            self._head_since_s = left_s
            pipe, data, forward = self._queue.popleft()
            if size_bytes < len(data):
                self._queue.appendleft((pipe, data[size_bytes:], forward))
            forward(bytes(data[:size_bytes]))
        self._arm()


class Fabric:
    """The lines of a topology's members."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._lines: dict[tuple[str, bool], _Line] = {}

    def line(self, member: str, outward: bool) -> _Line:
        if (member, outward) not in self._lines:
            self._lines[member, outward] = _Line(self.topology, member)
        return self._lines[member, outward]


class Pipe:
    """One direction of a connection. What it delivers is always a prefix of what was sent.

    Empty bytes mark the end of the stream, and travel like the rest. The owner calls `resume`
    when the topology has changed.
    """

    def __init__(
        self,
        fabric: Fabric,
        source: str,
        target: str,
        deliver: _Forward,
        jitter_s: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.size_bytes = 0  # sent and not yet delivered
        self._loop = asyncio.get_running_loop()
        self._topology = fabric.topology
        self._source = source
        self._target = target
        self._deliver = deliver
        self._jitter_s = jitter_s
        self._uplink = fabric.line(source, outward=True)
        self._downlink = fabric.line(target, outward=False)
        self._held: deque[bytes] = deque()
        self._arriving: deque[tuple[float, bytes]] = deque()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_passable(self) -> bool:
        return self._topology.route(self._source, self._target) is Mode.UP

    def send(self, data: bytes) -> None:
        self.size_bytes += len(data)
        self._held.append(data)
        self._enter()

    def resume(self) -> None:
        self._arrive()
        self._enter()

    def clear(self) -> None:
        """Drop all that is under way. Nothing but the end may be sent afterwards."""
        self._uplink.drop(self)
        self._downlink.drop(self)
        self._held.clear()
        self._arriving.clear()
        self.size_bytes = 0
        if self._timer:
            self._timer.cancel()

    def _enter(self) -> None:
        while self._held and self.is_passable:
            self._uplink.put(self, self._held.popleft(), self._cross_hub)

    def _cross_hub(self, data: bytes) -> None:
        self._topology.traffic(self._source).sent_bytes += len(data)
        self._downlink.put(self, data, self._delay)

    def _delay(self, data: bytes) -> None:
        link = self._topology.link
        delay_s = link(self._source).delay_s + link(self._target).delay_s + self._jitter_s()
        self._arriving.append((self._loop.time() + delay_s if delay_s else -math.inf, data))
        if len(self._arriving) == 1:
            self._arrive()

    def _arrive(self, slack_s: float = 0.0) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        while self._arriving and self.is_passable:
            due_s, data = self._arriving[0]
            if due_s > self._loop.time() + slack_s:
                self._timer = self._loop.call_at(due_s, self._arrive, _TIMER_SLACK_S)
                return
            self._arriving.popleft()
            self.size_bytes -= len(data)
            self._topology.traffic(self._target).received_bytes += len(data)
            self._deliver(data)
