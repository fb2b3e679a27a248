"""The bulk stream of one call, in both directions, with its flow control.

A part counts against its sender from when it is queued until the receiving program takes it and
credit comes back. So a slow reader slows its own stream and no other.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator

from rpc2.channel import Channel
from rpc2.errors import ProtocolError
from rpc2.frames import Assembly, Frame, Kind, pack_number, unpack_number
from rpc2.limits import KIB, MAX_PART_BYTES, MAX_STREAM_BYTES, MAX_STREAMS_BYTES
from rpc2.outbox import Message, Queue
from rpc2.procedures import Priority

_PART_COST_BYTES = 64  # so that empty parts are not free
_CREDIT_STEP_BYTES = 16 * KIB
_QUEUED_BYTES = 64 * KIB


class Budget:
    """The unconsumed parts of all the streams of a connection."""

    def __init__(self) -> None:
        self.sent_bytes = 0
        self.received_bytes = 0
        self.waiting: dict[asyncio.Event, None] = {}

    def refund(self, size_bytes: int) -> None:
        self.sent_bytes -= size_bytes
        if size_bytes:
            for event in self.waiting:
                event.set()
            self.waiting.clear()


class PartSender:
    def __init__(self, budget: Budget, queue: Queue, kind: Kind, call: int) -> None:
        self._budget = budget
        self._queue = queue
        self._kind = kind
        self._call = call
        self._owed_bytes = 0
        self._is_stopped = False
        self._changed = asyncio.Event()

    async def send(self, part: bytes) -> bool:
        """Queue a part once there is room. Return False if the call ended first."""
        if len(part) > MAX_PART_BYTES:
            raise ValueError(f"a part of {len(part)} bytes is over the limit of {MAX_PART_BYTES}")
        cost_bytes = len(part) + _PART_COST_BYTES
        while not self._is_stopped and not self._has_room(cost_bytes):
            self._budget.waiting[self._changed] = None
            self._changed.clear()
            await self._changed.wait()
        if self._is_stopped:
            return False
        self._owed_bytes += cost_bytes
        self._budget.sent_bytes += cost_bytes
        self._queue.put(Message(self._kind, self._call, bytes(part), on_sent=self._changed.set))
        return True

    def _has_room(self, cost_bytes: int) -> bool:
        if self._queue.size_bytes >= _QUEUED_BYTES:
            return False
        # Half of the budget is kept for streams whose readers have caught up, so that streams
        # which nobody reads yet do not block them; the last of it is for the foreground.
        if self._owed_bytes >= _CREDIT_STEP_BYTES:
            limit_bytes = MAX_STREAMS_BYTES // 2
        elif self._queue.priority is Priority.FOREGROUND:
            limit_bytes = MAX_STREAMS_BYTES
        else:
            limit_bytes = MAX_STREAMS_BYTES - 2 * MAX_PART_BYTES
        return (
            self._owed_bytes + cost_bytes <= MAX_STREAM_BYTES
            and self._budget.sent_bytes + cost_bytes <= limit_bytes
        )

    def on_credit(self, frame: Frame) -> None:
        size_bytes, _ = unpack_number(frame.payload)
        if size_bytes > self._owed_bytes:
            raise ProtocolError("it gave credit for parts that were never sent")
        self._owed_bytes -= size_bytes
        self._budget.refund(size_bytes)

    def stop(self) -> None:
        self._is_stopped = True
        self._budget.waiting.pop(self._changed, None)
        self._changed.set()

    def settle(self) -> None:
        """The call is over, and the peer no longer counts its parts."""
        self.stop()
        self._budget.refund(self._owed_bytes)
        self._owed_bytes = 0


class PartReceiver:
    def __init__(self, budget: Budget, channel: Channel, credit_kind: Kind, call: int) -> None:
        self._budget = budget
        self._channel = channel
        self._credit_kind = credit_kind
        self._call = call
        self._assembly = Assembly()
        self._parts: deque[bytes] = deque()
        self._held_bytes = 0
        self._consumed_bytes = 0
        self._is_ended = False
        self._readers = 0
        self._drops_unread = False
        self._has_dropped = False
        self._changed = asyncio.Event()

    def on_part(self, frame: Frame) -> None:
        if self._is_ended:
            return  # it crossed the end of the call
        cost_bytes = len(frame.payload) + (0 if frame.more else _PART_COST_BYTES)
        self._held_bytes += cost_bytes
        self._budget.received_bytes += cost_bytes
        if self._held_bytes > MAX_STREAM_BYTES or self._budget.received_bytes > MAX_STREAMS_BYTES:
            raise ProtocolError("it sent more parts than it had credit for")
        part = self._assembly.add(frame, MAX_PART_BYTES)
        if part is not None:
            self._parts.append(part)
            self._changed.set()
            self._drop_if_unread()

    async def receive(self) -> AsyncIterator[bytes]:
        if self._has_dropped:
            raise RuntimeError("parts were dropped: receive them before awaiting the reply")
        self._readers += 1
        try:
            while self._parts or not self._is_ended:
                if self._parts:
                    yield self._take()
                else:
                    self._changed.clear()
                    await self._changed.wait()
        finally:
            self._readers -= 1
            self._drop_if_unread()

    def drop_unread(self) -> None:
        """From now on, parts that nobody is reading must not hold up the sender."""
        self._drops_unread = True
        self._drop_if_unread()

    def _drop_if_unread(self) -> None:
        while self._drops_unread and not self._readers and self._parts:
            self._has_dropped = True
            self._take()

    def _take(self) -> bytes:
        part = self._parts.popleft()
        if not self._is_ended:
            self._consumed_bytes += len(part) + _PART_COST_BYTES
            if self._consumed_bytes >= _CREDIT_STEP_BYTES:
                credit = pack_number(self._consumed_bytes)
                self._channel.send_control(self._credit_kind, self._call, credit)
                self._release(self._consumed_bytes)
                self._consumed_bytes = 0
        return part

    def end(self) -> None:
        """No more parts will come. Those already here can still be read."""
        self._is_ended = True
        self._assembly.clear()
        self._changed.set()

    def settle(self) -> None:
        """The call is over, and its parts no longer count against the peer."""
        self.end()
        self._release(self._held_bytes)

    def _release(self, size_bytes: int) -> None:
        self._held_bytes -= size_bytes
        self._budget.received_bytes -= size_bytes
