"""A connection, as programs see it."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager

from rpc2.calling import Caller, Stream
from rpc2.channel import Channel
from rpc2.errors import LinkDown, Refused
from rpc2.estimates import Estimates
from rpc2.frames import Frame, Kind
from rpc2.identity import Identity
from rpc2.parts import Budget
from rpc2.procedures import Priority, Procedure, Rep, Req
from rpc2.service import Service
from rpc2.serving import Callee


class Connection:
    """Carries calls both ways. A `Network` makes it; once closed it stays closed."""

    def __init__(self, channel: Channel, peer: Identity, service: Service) -> None:
        self.peer = peer
        self._loop = asyncio.get_running_loop()
        self._channel = channel
        budget = Budget()
        self._caller = Caller(channel, budget)
        self._callee = Callee(self, channel, budget, service)
        self._close_callbacks: list[Callable[[Connection], object]] = []
        channel.on_frame = self._on_frame
        channel.on_close = self._on_close

    def __repr__(self) -> str:
        return f"<Connection to {self.peer.name}: {self.close_reason or 'open'}>"

    @property
    def is_open(self) -> bool:
        return self._channel.close_reason is None

    @property
    def close_reason(self) -> str:
        """Empty while the connection is open."""
        return self._channel.close_reason or ""

    @property
    def estimates(self) -> Estimates:
        return self._channel.estimates

    @property
    def bytes_sent(self) -> int:
        """With TLS and its handshake, as is `bytes_received`."""
        return self._channel.wire.bytes_sent

    @property
    def bytes_received(self) -> int:
        return self._channel.wire.bytes_received

    @property
    def silence_s(self) -> float:
        return self._channel.silence_s

    async def call(
        self,
        procedure: Procedure[Req, Rep],
        request: Req,
        priority: Priority = Priority.FOREGROUND,
    ) -> Rep:
        stream = await self._caller.start(Kind.CALL, procedure, request, priority)
        try:
            return await stream.reply()
        finally:
            stream.close()

    @asynccontextmanager
    async def stream(
        self,
        procedure: Procedure[Req, Rep],
        request: Req,
        priority: Priority = Priority.FOREGROUND,
    ) -> AsyncIterator[Stream[Rep]]:
        """A call with bulk parts. Leaving the block before the reply has come cancels it."""
        stream = await self._caller.start(Kind.OPEN, procedure, request, priority)
        try:
            yield stream
        finally:
            stream.close()

    async def ping(self) -> None:
        """Return once the peer has answered, or raise LinkDown."""
        await self._channel.ping()

    def close(self, reason: str = "closed") -> None:
        """Fail our calls, cancel our handlers, and tell the peer the reason."""
        self._channel.close(reason)

    def on_close(self, callback: Callable[["Connection"], object]) -> None:
        """Call back once, from the event loop, before the callers of lost calls wake."""
        if self.is_open:
            self._close_callbacks.append(callback)
        else:
            self._loop.call_soon(callback, self)

    def _on_frame(self, frame: Frame) -> None:
        side = self._callee if frame.kind < Kind.PART_DOWN else self._caller
        side.on_frame(frame)

    def _on_close(self, reason: str) -> None:
        for callback in self._close_callbacks:
            self._loop.call_soon(callback, self)
        self._close_callbacks.clear()
        self._callee.on_close()
        self._caller.on_close(reason)


async def multi_call(
    connections: Iterable[Connection],
    procedure: Procedure[Req, Rep],
    request: Req,
    priority: Priority = Priority.FOREGROUND,
) -> list[Rep | Refused | LinkDown]:
    """Make one call on every connection at once (Coda's MultiRPC); return the outcomes in order."""

    async def outcome(connection: Connection) -> Rep | Refused | LinkDown:
        try:
            return await connection.call(procedure, request, priority)
        except (Refused, LinkDown) as failure:
            return failure

    return await asyncio.gather(*map(outcome, connections))
