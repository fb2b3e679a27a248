"""The procedures that one side offers, and what their handlers are given."""

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TYPE_CHECKING, Any

from rpc2.errors import LinkDown, Refused
from rpc2.identity import Identity
from rpc2.parts import PartReceiver, PartSender
from rpc2.procedures import Priority, Procedure, Rep, Req

if TYPE_CHECKING:
    from rpc2.connection import Connection


class Call:
    """The handler's end of a call."""

    def __init__(
        self,
        connection: "Connection",
        priority: Priority,
        sender: PartSender,
        receiver: PartReceiver,
    ) -> None:
        self.connection = connection
        self.peer: Identity = connection.peer
        self.priority = priority
        self.is_complete = False  # the caller has sent all its parts
        self._sender = sender
        self._receiver = receiver

    async def send(self, part: bytes) -> None:
        """Send a part ahead of the reply, waiting for room."""
        if not await self._sender.send(part):
            raise LinkDown("the call has ended")

    async def receive(self) -> AsyncIterator[bytes]:
        """The caller's parts. A stream that was cut short never looks as if it had ended."""
        async for part in self._receiver.receive():
            yield part
        if not self.is_complete:
            raise LinkDown("the call has ended")


Handler = Callable[[Call, Req], Awaitable[Rep]]


class Service:
    def __init__(self) -> None:
        self._entries: dict[int, tuple[Procedure[Any, Any], Handler[Any, Any]]] = {}

    def add(self, procedure: Procedure[Req, Rep], handler: Handler[Req, Rep]) -> None:
        if procedure.number in self._entries:
            taken_by = self._entries[procedure.number][0].name
            raise ValueError(f"{procedure.name} and {taken_by} are both number {procedure.number}")
        self._entries[procedure.number] = (procedure, handler)

    def name_of(self, number: int) -> str:
        return self._entries[number][0].name

    async def handle(self, call: Call, number: int, body: bytes) -> object:
        if number not in self._entries:
            raise Refused("unknown-procedure", f"procedure {number} is not offered here")
        procedure, handler = self._entries[number]
        return await handler(call, procedure.decode_request(body))
