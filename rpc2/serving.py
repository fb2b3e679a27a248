"""The calls that the peer makes on a connection."""

import asyncio
import logging
from functools import partial
from typing import TYPE_CHECKING

from rpc2.channel import Channel
from rpc2.errors import LinkDown, ProtocolError, Refused
from rpc2.frames import Assembly, Frame, Kind, unpack_number
from rpc2.limits import MAX_CALLS, MAX_MESSAGE_BYTES, MAX_REQUESTS_BYTES
from rpc2.outbox import Message, Queue
from rpc2.parts import Budget, PartReceiver, PartSender
from rpc2.procedures import Priority, compress, decompress, encode, encode_refusal
from rpc2.service import Call, Service

if TYPE_CHECKING:
    from rpc2.connection import Connection

log = logging.getLogger("rpc2")

_NUMBER_BYTES = 9  # the most that a procedure's number adds to its request
_CANCELLED = Refused("cancelled", "the call was cancelled")


class _Incoming:
    """One call, from the first frame of its request until its answer has left."""

    def __init__(
        self, connection: "Connection", channel: Channel, budget: Budget, frame: Frame
    ) -> None:
        self.number = frame.call
        self.priority = Priority(frame.priority)
        self.assembly = Assembly()
        self.request_bytes = 0
        self.queue = Queue(channel.outbox, self.priority)
        self.sender = PartSender(budget, self.queue, Kind.PART_DOWN, self.number)
        self.receiver = PartReceiver(budget, channel, Kind.CREDIT_UP, self.number)
        self.call = Call(connection, self.priority, self.sender, self.receiver)
        self.task: asyncio.Task[bytes] | None = None
        self.is_cancelled = False
        self.is_answered = False

    def end_parts(self) -> None:
        self.call.is_complete = True
        self.receiver.end()

    def cancel(self) -> None:
        self.is_cancelled = True
        if self.task:
            self.task.cancel()
        self.queue.clear()
        self.sender.stop()
        self.receiver.settle()


class Callee:
    def __init__(
        self, connection: "Connection", channel: Channel, budget: Budget, service: Service
    ) -> None:
        self._connection = connection
        self._channel = channel
        self._budget = budget
        self._service = service
        self._calls: dict[int, _Incoming] = {}
        self._counts = [0 for _ in Priority]
        self._request_bytes = [0 for _ in Priority]

    def on_frame(self, frame: Frame) -> None:
        if frame.kind in (Kind.CALL, Kind.OPEN):
            self._on_request(frame)
        elif (incoming := self._calls.get(frame.call)) is None:
            return  # it crossed our answer
        elif frame.kind is Kind.PART_UP:
            incoming.receiver.on_part(frame)
        elif frame.kind is Kind.CREDIT_DOWN:
            incoming.sender.on_credit(frame)
        elif incoming.is_cancelled:
            return
        elif frame.kind is Kind.END:
            incoming.end_parts()
        else:
            incoming.cancel()
            if incoming.task is None or incoming.is_answered:
                self._refuse(incoming, _CANCELLED)

    def _on_request(self, frame: Frame) -> None:
        incoming = self._calls.get(frame.call) or self._admit(frame)
        if incoming.task or incoming.is_answered:
            raise ProtocolError("it reused the number of a call under way")
        self._charge(incoming, incoming.request_bytes + len(frame.payload))
        message = incoming.assembly.add(frame, MAX_MESSAGE_BYTES + _NUMBER_BYTES)
        if message is None:
            return
        procedure, start = unpack_number(message)
        body = decompress(message[start:]) if frame.compressed else message[start:]
        self._charge(incoming, len(body))
        if frame.kind is Kind.CALL:
            incoming.end_parts()
        incoming.task = asyncio.create_task(self._handle(incoming.call, procedure, body))
        incoming.task.add_done_callback(partial(self._on_handled, incoming, procedure))

    def _admit(self, frame: Frame) -> _Incoming:
        if self._counts[frame.priority] >= MAX_CALLS:
            raise ProtocolError(f"it made more than {MAX_CALLS} calls at once")
        self._counts[frame.priority] += 1
        incoming = _Incoming(self._connection, self._channel, self._budget, frame)
        self._calls[frame.call] = incoming
        return incoming

    def _charge(self, incoming: _Incoming, size_bytes: int) -> None:
        self._request_bytes[incoming.priority] += size_bytes - incoming.request_bytes
        incoming.request_bytes = size_bytes
        if self._request_bytes[incoming.priority] > MAX_REQUESTS_BYTES + MAX_CALLS * _NUMBER_BYTES:
            raise ProtocolError(f"its requests under way exceed {MAX_REQUESTS_BYTES} bytes")

    async def _handle(self, call: Call, procedure: int, body: bytes) -> bytes:
        return encode(await self._service.handle(call, procedure, body))

    def _on_handled(self, incoming: _Incoming, procedure: int, task: asyncio.Task[bytes]) -> None:
        error = _CANCELLED if task.cancelled() else task.exception()
        if isinstance(error, LinkDown) and incoming.is_cancelled:
            error = _CANCELLED
        if error is None:
            self._answer(incoming, Kind.REPLY, task.result())
        elif isinstance(error, Refused):
            self._refuse(incoming, error)
        else:
            name = self._service.name_of(procedure)
            log.error("%s failed for %s", name, self._channel.peer_name, exc_info=error)
            self._refuse(incoming, Refused("internal", f"{name} failed; the peer's log says why"))

    def _refuse(self, incoming: _Incoming, refusal: Refused) -> None:
        self._answer(incoming, Kind.REFUSAL, encode_refusal(refusal))

    def _answer(self, incoming: _Incoming, kind: Kind, body: bytes) -> None:
        if self._channel.close_reason is not None:
            del self._calls[incoming.number]
            return
        if incoming.is_cancelled:
            kind, body = Kind.REFUSAL, encode_refusal(_CANCELLED)
        incoming.is_answered = True
        incoming.sender.stop()
        incoming.receiver.settle()
        data, compressed = compress(body, self._channel.estimates.send_bps)
        on_sent = partial(self._forget, incoming)
        incoming.queue.put(Message(kind, incoming.number, data, compressed, on_sent))

    def _forget(self, incoming: _Incoming) -> None:
        del self._calls[incoming.number]
        incoming.sender.settle()
        self._counts[incoming.priority] -= 1
        self._request_bytes[incoming.priority] -= incoming.request_bytes

    def on_close(self) -> None:
        for incoming in self._calls.values():
            incoming.cancel()
