"""Carries frames over a wire: paces them, acknowledges them, and notices a dead link."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

from rpc2.errors import LinkDown, ProtocolError
from rpc2.estimates import TICK_S, Estimates
from rpc2.frames import HELLO, Frame, FrameReader, Kind, pack, pack_number, unpack_number
from rpc2.limits import KIB, MAX_REASON_CHARS, MIB
from rpc2.liveness import Liveness
from rpc2.outbox import Outbox, Queue
from rpc2.pacing import MIN_FRAME_BYTES, Pacer
from rpc2.receipts import Receipts

_PING = pack(Kind.PING)
_URGENT_BYTES = 2 * KIB  # foreground messages up to this size may exceed the window by as much
_TURN_BYTES = 1 * MIB  # then the event loop does other work
_REASSURE_EVERY_S = 2.0
_CLOGGED_BYTES = 64 * KIB
_CLOGGED_S = 30.0


class Wire(Protocol):
    """A secured byte stream."""

    bytes_sent: int
    bytes_received: int
    is_writable: bool

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...

    def abort(self) -> None:
        """Close, and drop whatever is unsent."""


class Channel:
    def __init__(self, wire: Wire, peer_name: str, is_dialler: bool, handshake_s: float) -> None:
        self._loop = asyncio.get_running_loop()
        now_s = self._loop.time()
        self.wire = wire
        self.peer_name = peer_name
        self.estimates = Estimates()
        self.outbox = Outbox(self.flush_soon)
        self.close_reason: str | None = None
        self.on_frame: Callable[[Frame], None] = lambda frame: None
        self.on_close: Callable[[str], None] = lambda reason: None
        self._reader = FrameReader()
        self._pacer = Pacer(self.estimates)
        self._receipts = Receipts(now_s)
        self._liveness = Liveness(is_dialler, handshake_s, now_s)
        self._control = [HELLO]
        self._wrote_s = now_s
        self._wants_ping = False
        self._pinged_bytes = 0  # the position of the last ping
        self._pings: deque[tuple[int, asyncio.Event]] = deque()
        self._told_bps = 0.0
        self._flush_is_scheduled = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_s = math.inf
        self._arm_timer()
        # One turn late, so that the hello shares a write with the dialler's first call.
        self._loop.call_soon(self.flush_soon)

    @property
    def silence_s(self) -> float:
        return self._loop.time() - self._liveness.heard_s

    def check_open(self) -> None:
        if self.close_reason is not None:
            raise LinkDown(self.close_reason)

    def send_control(self, kind: Kind, call: int = 0, payload: bytes = b"") -> None:
        """Send a small frame ahead of all messages."""
        self._control.append(pack(kind, call, payload))
        self.flush_soon()

    def set_waiting(self, waiting: bool) -> None:
        """Say whether somebody waits for the peer; if so, a dead link is noticed sooner."""
        self._liveness.set_waiting(waiting, self._loop.time())
        self._arm_timer()

    async def ping(self) -> None:
        self.check_open()
        answered = asyncio.Event()
        self._pings.append((self._pacer.sent_bytes, answered))
        self._ping_soon()
        self._arm_timer()
        await answered.wait()
        self.check_open()

    def close(self, reason: str) -> None:
        """Send what may leave at once, and tell the peer why."""
        self._flush()
        if self.close_reason is None:
            text = reason[:MAX_REASON_CHARS].encode(errors="replace")
            self.wire.write(pack(Kind.CLOSE, payload=text))
            self.wire.close()
            self._finish(reason)

    def fail(self, reason: str) -> None:
        if self.close_reason is None:
            self.wire.abort()
            self._finish(reason)

    def _finish(self, reason: str) -> None:
        self.close_reason = reason
        if self._timer:
            self._timer.cancel()
        for _, answered in self._pings:
            answered.set()
        self.on_close(reason)

    # Receiving

    def receive(self, data: bytes) -> None:
        """Take the peer's bytes. Empty data still shows progress, inside an unfinished record."""
        now_s = self._loop.time()
        if now_s > self._liveness.abandoned_at_s:
            self._give_up()  # we were paused, and what waited in the socket is stale
        if self.close_reason is not None:
            return
        is_trickling = self.silence_s < _REASSURE_EVERY_S
        self._liveness.on_heard(now_s)
        try:
            for frame in self._reader.feed(data):
                self._receipts.on_frame(self._reader.position, frame.kind is Kind.PING, now_s)
                self._dispatch(frame, now_s)
                if self.close_reason is not None:
                    return
        except ProtocolError as error:
            self.close(f"cannot talk to {self.peer_name}: {error}")
            return
        # The peer's next ping may be far back in a queue, and it must hear from us before that.
        if is_trickling and now_s - self._wrote_s > _REASSURE_EVERY_S:
            self._receipts.is_due = True
        if self._receipts.is_due:
            self.flush_soon()
        self._arm_timer()

    def _dispatch(self, frame: Frame, now_s: float) -> None:
        if frame.kind < Kind.PING:
            self.on_frame(frame)
        elif frame.kind is Kind.ACK:
            self._on_ack(frame.payload, now_s)
        elif frame.kind is Kind.RATE:
            self.estimates.receive_bps = float(unpack_number(frame.payload)[0]) or None
        elif frame.kind is Kind.CLOSE:
            text = frame.payload[:MAX_REASON_CHARS].decode(errors="replace")
            reason = "".join(char if char.isprintable() else "?" for char in text)
            self.fail(f"{self.peer_name} closed the connection: {reason}")

    def _on_ack(self, payload: bytes, now_s: float) -> None:
        pacer = self._pacer
        pacer.on_ack(*self._receipts.read(payload), self.wire.bytes_received, now_s)
        self._liveness.rtt_s = pacer.loaded_rtt_s or self._liveness.rtt_s
        while self._pings and self._pings[0][0] < pacer.acknowledged_bytes:
            self._pings.popleft()[1].set()
        # After a sharp drop in speed, a new connection is the only way past what is queued.
        waited_s = now_s - pacer.oldest_write_s(now_s)
        if pacer.in_flight_bytes > _CLOGGED_BYTES and waited_s > _CLOGGED_S:
            self.fail(f"the link to {self.peer_name} has become too slow for the data under way")
        elif self.outbox or not self._told_bps / 2 <= self._send_bps <= self._told_bps * 2:
            self.flush_soon()

    # Sending

    def flush_soon(self) -> None:
        if not self._flush_is_scheduled:
            self._flush_is_scheduled = True
            self._loop.call_soon(self._scheduled_flush)

    def _scheduled_flush(self) -> None:
        try:
            self._flush()
        finally:
            self._flush_is_scheduled = False
        if (
            self.close_reason is None
            and self.wire.is_writable
            and self._pacer.has_room
            and self.outbox
        ):
            self.flush_soon()

    def _flush(self) -> None:
        now_s = self._loop.time()
        self._pacer.expire_window(now_s)
        stop_bytes = self._pacer.sent_bytes + _TURN_BYTES
        while (
            self.close_reason is None
            and self.wire.is_writable
            and self._pacer.sent_bytes < stop_bytes
            and (data := self._compose(now_s))
        ):
            before_bytes = self.wire.bytes_sent
            self.wire.write(data)
            wire_bytes = self.wire.bytes_sent - before_bytes
            self._pacer.on_write(len(data), wire_bytes, self.wire.bytes_received, now_s)
            self._wrote_s = now_s

    def _compose(self, now_s: float) -> bytes:
        """One write: control frames, about a frame's worth of messages, and perhaps a ping."""
        pacer = self._pacer
        pieces: list[bytes | memoryview] = [*self._control]
        self._control.clear()
        if abs(self._send_bps - self._told_bps) > self._told_bps / 16:
            self._told_bps = self._send_bps
            pieces.append(pack(Kind.RATE, payload=pack_number(round(self._send_bps))))
        size_bytes, frame_bytes = 0, pacer.frame_bytes
        while size_bytes < frame_bytes and (queue := self._next_queue(size_bytes)):
            head, payload = queue.cut(frame_bytes - size_bytes)
            pieces += (head, payload)
            size_bytes += len(head) + len(payload)
        end_bytes = pacer.sent_bytes + sum(map(len, pieces))
        is_stuck = (
            not size_bytes and bool(self.outbox) and self._pinged_bytes <= pacer.acknowledged_bytes
        )
        # The tail of a burst is acknowledged too, or it would count as in flight during a rest.
        step_bytes = frame_bytes if self.outbox else MIN_FRAME_BYTES
        ping = self._wants_ping or is_stuck or end_bytes - self._pinged_bytes >= step_bytes
        if self._receipts.is_due or ((pieces or ping) and self._receipts.is_worth_adding(now_s)):
            pieces.append(self._receipts.write(now_s))
        if ping:
            pieces.append(_PING)
            self._wants_ping = False
            self._pinged_bytes = pacer.sent_bytes + sum(map(len, pieces))
        return b"".join(pieces)

    def _next_queue(self, composed_bytes: int) -> Queue | None:
        pacer = self._pacer
        if pacer.has_room:
            return self.outbox.next_queue()
        allowed_bytes = pacer.window_bytes + pacer.frame_bytes + _URGENT_BYTES
        if pacer.in_flight_bytes + composed_bytes < allowed_bytes:
            return self.outbox.next_urgent_queue(_URGENT_BYTES)
        return None

    @property
    def _send_bps(self) -> float:
        return self.estimates.send_bps or 0.0

    # Keeping alive

    def _ping_soon(self) -> None:
        self._liveness.on_ping(self._loop.time())
        self._wants_ping = True
        self.flush_soon()

    def _arm_timer(self) -> None:
        """A deadline that moves away leaves the timer alone, which keeps busy links cheap."""
        due_s = min(self._liveness.ping_at_s, self._liveness.dead_at_s)
        if due_s < self._timer_s and self.close_reason is None:
            if self._timer:
                self._timer.cancel()
            self._timer_s = due_s
            self._timer = self._loop.call_at(due_s + TICK_S, self._on_timer)

    def _on_timer(self) -> None:
        self._timer_s = math.inf
        now_s = self._loop.time()
        if now_s >= self._liveness.dead_at_s:
            self._give_up()
        elif now_s >= self._liveness.ping_at_s:
            self._ping_soon()
        self._arm_timer()

    def _give_up(self) -> None:
        self.fail(f"nothing heard from {self.peer_name} for {self.silence_s:.0f} s")
