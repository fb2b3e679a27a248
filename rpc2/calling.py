"""The calls that we make on a connection."""

import asyncio
import heapq
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Any, Generic

from rpc2.channel import Channel
from rpc2.errors import LinkDown, ProtocolError, Refused
from rpc2.frames import Assembly, Frame, Kind, pack_number
from rpc2.limits import MAX_CALLS, MAX_MESSAGE_BYTES, MAX_REQUESTS_BYTES
from rpc2.outbox import Message, Queue
from rpc2.parts import Budget, PartReceiver, PartSender
from rpc2.procedures import Priority, Procedure, Rep, compress, decode_refusal, decompress, encode


class _Outgoing:
    """One call, from its request until the peer's last word on it."""

    def __init__(self, channel: Channel, budget: Budget, number: int, priority: Priority) -> None:
        self.number = number
        self.priority = priority
        self.request: Message | None = None  # until it has left
        self.request_bytes = 0
        self.queue = Queue(channel.outbox, priority, held=True)
        self.sender = PartSender(budget, self.queue, Kind.PART_UP, number)
        self.receiver = PartReceiver(budget, channel, Kind.CREDIT_DOWN, number)
        self.assembly = Assembly()
        self.outcome: bytes | Refused | LinkDown | None = None
        self.decided = asyncio.Event()

    def on_request_sent(self) -> None:
        self.request = None
        self.queue.release()

    def decide(self, outcome: bytes | Refused | LinkDown) -> None:
        if self.outcome is None:
            self.outcome = outcome
            self.queue.clear()
            self.sender.stop()
            self.receiver.settle()
            self.decided.set()


class Stream(Generic[Rep]):
    """The caller's end of a call."""

    def __init__(
        self, procedure: Procedure[Any, Rep], call: _Outgoing, cancel: Callable[[_Outgoing], None]
    ) -> None:
        self._procedure = procedure
        self._call = call
        self._cancel = cancel
        self._is_finished = call.request is not None and call.request.kind is Kind.CALL

    async def send(self, part: bytes) -> None:
        """Send a part, waiting for room. If the handler has already replied, it is dropped."""
        if self._is_finished:
            raise RuntimeError("this side of the stream has ended")
        if not await self._call.sender.send(part):
            self._raise_failure()

    def finish(self) -> None:
        """End our side of the stream, so that the handler's `receive` ends."""
        if not self._is_finished and self._call.outcome is None:
            self._call.queue.put(Message(Kind.END, self._call.number))
        self._is_finished = True

    async def receive(self) -> AsyncIterator[bytes]:
        """The handler's parts, until it replies. A failure is raised after the parts before it."""
        async for part in self._call.receiver.receive():
            yield part
        self._raise_failure()

    async def reply(self) -> Rep:
        """End our side and await the reply. Parts that nobody is receiving are dropped."""
        self.finish()
        self._call.receiver.drop_unread()
        await self._call.decided.wait()
        self._raise_failure()
        assert isinstance(self._call.outcome, bytes)
        return self._procedure.decode_reply(self._call.outcome)

    def close(self) -> None:
        """Cancel the call, unless it has ended."""
        self._cancel(self._call)

    def _raise_failure(self) -> None:
        if isinstance(self._call.outcome, Exception):
            raise self._call.outcome


class _Lane:
    """The calls of one priority: their requests leave in order, and only so many at a time."""

    def __init__(self, queue: Queue) -> None:
        self.queue = queue
        self.calls = 0
        self.request_bytes = 0
        self.waiting: deque[asyncio.Event] = deque()

    def has_room(self, size_bytes: int) -> bool:
        return self.calls < MAX_CALLS and self.request_bytes + size_bytes <= MAX_REQUESTS_BYTES

    def wake_next(self) -> None:
        if self.waiting:
            self.waiting[0].set()


class Caller:
    def __init__(self, channel: Channel, budget: Budget) -> None:
        self._channel = channel
        self._budget = budget
        self._lanes = [_Lane(Queue(channel.outbox, priority)) for priority in Priority]
        self._calls: dict[int, _Outgoing] = {}
        self._free_numbers: list[int] = []  # reused lowest first, so that one byte holds them

    async def start(
        self, kind: Kind, procedure: Procedure[Any, Rep], request: object, priority: Priority
    ) -> Stream[Rep]:
        self._channel.check_open()
        body = encode(request)
        lane = self._lanes[priority]
        if lane.waiting or not lane.has_room(len(body)):
            await self._wait_for_room(lane, len(body))
        number = heapq.heappop(self._free_numbers) if self._free_numbers else len(self._calls)
        call = self._calls[number] = _Outgoing(self._channel, self._budget, number, priority)
        packed, compressed = compress(body, self._channel.estimates.send_bps)
        data = pack_number(procedure.number) + packed
        call.request = Message(kind, number, data, compressed, call.on_request_sent)
        call.request_bytes = len(body)
        lane.calls += 1
        lane.request_bytes += len(body)
        lane.queue.put(call.request)
        self._channel.set_waiting(True)
        return Stream(procedure, call, self._cancel)

    async def _wait_for_room(self, lane: _Lane, size_bytes: int) -> None:
        turn = asyncio.Event()
        lane.waiting.append(turn)
        try:
            while lane.waiting[0] is not turn or not lane.has_room(size_bytes):
                turn.clear()
                await turn.wait()
                self._channel.check_open()
        finally:
            lane.waiting.remove(turn)
            lane.wake_next()

    def on_frame(self, frame: Frame) -> None:
        call = self._calls.get(frame.call)
        if call is None or call.request is not None:
            raise ProtocolError("it answered a call that was not made")
        if frame.kind is Kind.PART_DOWN:
            call.receiver.on_part(frame)
        elif frame.kind is Kind.CREDIT_UP:
            call.sender.on_credit(frame)
        else:
            if call.outcome is None:
                self._on_answer(call, frame)
            if not frame.more:
                self._forget(call)

    def _on_answer(self, call: _Outgoing, frame: Frame) -> None:
        body = call.assembly.add(frame, MAX_MESSAGE_BYTES)
        if body is not None:
            body = decompress(body) if frame.compressed else body
            call.decide(body if frame.kind is Kind.REPLY else decode_refusal(body))

    def _cancel(self, call: _Outgoing) -> None:
        if call.outcome is not None:
            return
        call.decide(Refused("cancelled", "the call was cancelled"))
        request, call.request = call.request, None
        if request is not None:
            self._lanes[call.priority].queue.remove(request)
            if not request.sent_bytes:
                self._forget(call)
                return
        # The number stays taken until the peer has answered, since its frames may be on the way.
        self._channel.send_control(Kind.CANCEL, call.number)

    def _forget(self, call: _Outgoing) -> None:
        del self._calls[call.number]
        heapq.heappush(self._free_numbers, call.number)
        call.sender.settle()
        lane = self._lanes[call.priority]
        lane.calls -= 1
        lane.request_bytes -= call.request_bytes
        lane.wake_next()
        self._channel.set_waiting(bool(self._calls))

    def on_close(self, reason: str) -> None:
        for call in self._calls.values():
            call.decide(LinkDown(reason))
        self._calls.clear()
        for lane in self._lanes:
            lane.queue.clear()
            lane.wake_next()
