"""Serving the private mounts that commands make and hand over. See `launch` for their side."""

import asyncio
import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from msgspec import DecodeError, msgpack

from venus_agent.control import wire
from venus_agent.control.messages.transactions import MOUNTS_SOCKET, Ended
from venus_agent.errors import CommandError
from venus_agent.kernel import MountError, Session
from venus_agent.kernel.mounting import Attachment
from venus_agent.tasks import Tasks
from venus_agent.transactions.launch import MAX_MESSAGE_BYTES, READY, TICKET_BYTES
from venus_agent.transactions.workspace import Workspace


class Mounts:
    def __init__(self, state: Path, folder: Path, tasks: Tasks) -> None:
        self._folder = folder
        self._expected: dict[bytes, asyncio.Future[socket.socket]] = {}
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._listener.setblocking(False)
        with wire.socket_path(state, MOUNTS_SOCKET) as path:
            with suppress(FileNotFoundError):
                os.unlink(path)
            self._listener.bind(path)
            os.chmod(path, 0o600)
        self._listener.listen()
        self._tasks = tasks
        self._accepting = tasks.spawn(self._accept())

    def close(self) -> None:
        self._accepting.cancel()

    async def serve(self, workspace: Workspace, launch: Callable[[bytes], Awaitable[None]]) -> int:
        """`launch` gives a ticket to the process that is to mount. Gives the exit status."""
        ticket = os.urandom(TICKET_BYTES)
        arrival = self._expected[ticket] = asyncio.get_running_loop().create_future()
        try:
            await launch(ticket)
            with await arrival as connection:
                ended = await self._converse(connection, workspace)
        except (ConnectionError, DecodeError):
            raise CommandError("its `venus run` was killed") from None
        finally:
            del self._expected[ticket]
        if ended.status is None:
            raise CommandError("its command could not be started")
        workspace.is_repeatable = ended.is_repeatable
        return ended.status

    async def _converse(self, connection: socket.socket, workspace: Workspace) -> Ended:
        message, fds = await _receive(connection)
        if not fds:
            return msgpack.decode(message, type=Ended)
        session = Session(Attachment(self._folder, int(message), *fds), reads_ahead=False)
        try:
            session.serve(workspace.serve(session))
            await session.ready()
            connection.send(READY)
            return msgpack.decode((await _receive(connection))[0], type=Ended)
        except MountError as failure:
            raise CommandError(str(failure)) from None
        finally:
            await session.unmount()

    async def _accept(self) -> None:
        with self._listener:
            while True:
                connection, _ = await asyncio.get_running_loop().sock_accept(self._listener)
                self._tasks.spawn(self._greet(connection))

    async def _greet(self, connection: socket.socket) -> None:
        with suppress(ConnectionError):
            arrival = self._expected.get((await _receive(connection))[0])
            if arrival and not arrival.done():
                return arrival.set_result(connection)
        connection.close()


async def _receive(connection: socket.socket) -> tuple[bytes, list[int]]:
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(connection.fileno(), readable.set)
    try:
        await readable.wait()
    finally:
        loop.remove_reader(connection.fileno())
    message, fds, _, _ = socket.recv_fds(connection, MAX_MESSAGE_BYTES, 2)
    for fd in fds:
        os.set_inheritable(fd, False)
    return message, fds
