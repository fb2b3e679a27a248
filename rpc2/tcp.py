"""The real network: TLS over TCP."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable

from rpc2.connection import Connection
from rpc2.endpoint import HANDSHAKE_SILENCE_S, Dialling, Endpoint
from rpc2.errors import LinkDown
from rpc2.identity import Credentials
from rpc2.network import Listener, join_address, split_address
from rpc2.service import Service
from rpc2.tls import TlsSession, new_context

log = logging.getLogger("rpc2")

_BACKLOG = 1024  # every laptop redials at once when a server returns


class TlsNetwork:
    def __init__(self, credentials: Credentials, source_address: str | None = None) -> None:
        self.credentials = credentials
        self.source_address = source_address or os.environ.get("CODETTA_SOURCE_ADDRESS") or None

    @property
    def credentials(self) -> Credentials:
        """New ones are used for the connections that follow, dialled or accepted."""
        return self._credentials

    @credentials.setter
    def credentials(self, credentials: Credentials) -> None:
        self._dial_context = new_context(credentials, is_dialler=True)
        self._listen_context = new_context(credentials, is_dialler=False)
        self._credentials = credentials

    async def dial(self, address: str, service: Service, expect: str | None = None) -> Connection:
        source = (self.source_address, 0) if self.source_address else None
        with Dialling(address, TlsSession(self._dial_context), service, expect) as dialling:
            try:
                host, port = split_address(address)
                async with asyncio.timeout(HANDSHAKE_SILENCE_S):
                    await asyncio.get_running_loop().create_connection(
                        lambda: dialling.endpoint, host, port, local_addr=source
                    )
            except (OSError, ValueError) as error:
                raise LinkDown(f"cannot connect to {address}: {_cause(error)}") from None
            return await dialling.connection()

    async def listen(
        self, address: str, service: Service, on_connection: Callable[[Connection], None]
    ) -> Listener:
        listener = _TcpListener(on_connection)

        def accept() -> Endpoint:
            session = TlsSession(self._listen_context)
            return Endpoint(session, service, False, listener.on_connection, _log_failure)

        listener.server = await serve(address, accept)
        listener.address = address_of(listener.server)
        return listener


class _TcpListener:
    address: str
    server: asyncio.Server

    def __init__(self, on_connection: Callable[[Connection], None]) -> None:
        self._on_connection = on_connection
        self._is_closed = False

    def on_connection(self, connection: Connection) -> None:
        if self._is_closed:
            connection.close("it is shutting down")
        else:
            self._on_connection(connection)

    def close(self) -> None:
        self._is_closed = True
        self.server.close()


async def serve(address: str, accept: Callable[[], asyncio.Protocol]) -> asyncio.Server:
    host, port = split_address(address)
    try:
        return await asyncio.get_running_loop().create_server(accept, host, port, backlog=_BACKLOG)
    except OSError as error:
        raise OSError(error.errno, f"cannot listen on {address}: {_cause(error)}") from None


def address_of(server: asyncio.Server) -> str:
    return join_address(*server.sockets[0].getsockname()[:2])


def _log_failure(reason: str) -> None:
    log.info("an incoming connection failed: %s", reason)


def _cause(error: OSError | ValueError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, socket.gaierror):
        return "the host name is not known"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error)
