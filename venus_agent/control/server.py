"""Venus's end of the control socket. Only the state folder's owner can reach it."""

import asyncio
import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec import DecodeError, Raw, msgpack

from cluster.commands import printable
from cluster.host.database import FormatError
from rpc2 import LinkDown, Refused
from venus_agent.control import wire
from venus_agent.control.wire import Answer, Command, Kind, Rep, Req, Request
from venus_agent.errors import CommandError

Note = Callable[[object], Awaitable[None]]
"""Sends the command something before the reply, such as progress."""


class ControlServer:
    """A handler raises `CommandError`. It is cancelled if its command goes away."""

    def __init__(self, state: Path) -> None:
        self._state = state
        self._handlers: dict[str, tuple[type[Any], Callable[[Any, Note], Awaitable[Any]]]] = {}
        self._conversations: set[asyncio.Task[Any]] = set()
        self._listener = socket.socket(socket.AF_UNIX)
        self._server: asyncio.Server | None = None

    def add(
        self, command: Command[Req, Rep], handler: Callable[[Req, Note], Awaitable[Rep]]
    ) -> None:
        self._handlers[command.name] = command.request_type, handler

    def listen(self) -> None:
        """From now on a command waits for `start`, and is not told that no Venus is running."""
        with wire.socket_path(self._state) as path:
            with suppress(FileNotFoundError):
                os.unlink(path)
            self._listener.bind(path)
            os.chmod(path, 0o600)
        self._listener.listen()

    async def start(self) -> None:
        self._server = await asyncio.start_unix_server(self._converse, sock=self._listener)

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        else:
            self._listener.close()
        for conversation in self._conversations:
            conversation.cancel()
        await asyncio.gather(*self._conversations, return_exceptions=True)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def send(kind: Kind, body: object) -> None:
            writer.write(wire.framed(Answer(kind, Raw(msgpack.encode(body)))))
            await writer.drain()

        conversation = asyncio.current_task()
        assert conversation
        self._conversations.add(conversation)
        hang_up = None
        try:
            length = int.from_bytes(await reader.readexactly(wire.LENGTH_BYTES))
            request = await reader.readexactly(min(length, wire.MAX_REQUEST_BYTES))
            hang_up = asyncio.create_task(_cancel_at_end(reader, conversation))
            await send(*await self._answer(request, lambda note: send(Kind.NOTE, note)))
        except (ConnectionError, asyncio.IncompleteReadError, asyncio.CancelledError):
            pass  # the command has gone, or Venus is stopping
        finally:
            if hang_up:
                hang_up.cancel()
            self._conversations.discard(conversation)
            writer.close()

    async def _answer(self, encoded: bytes, note: Note) -> tuple[Kind, object]:
        try:
            request = msgpack.decode(encoded, type=Request)
            if request.version != wire.VERSION or request.command not in self._handlers:
                raise CommandError(wire.OTHER_RELEASE)
            request_type, handler = self._handlers[request.command]
            return Kind.REPLY, await handler(msgpack.decode(request.body, type=request_type), note)
        except (CommandError, DecodeError, FormatError, LinkDown, Refused) as failure:
            return Kind.ERROR, printable(str(failure))
        except OSError as failure:
            return Kind.ERROR, printable(failure.strerror or str(failure))


async def _cancel_at_end(reader: asyncio.StreamReader, conversation: asyncio.Task[Any]) -> None:
    with suppress(ConnectionError):
        await reader.read(1)
    conversation.cancel()
