"""One end of a byte stream: runs the handshake, then joins the transport to a connection."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Callable
from typing import Protocol, cast

from rpc2.channel import Channel
from rpc2.connection import Connection
from rpc2.errors import LinkDown
from rpc2.identity import Identity, Role
from rpc2.service import Service

HANDSHAKE_SILENCE_S = 10.0
_HANDSHAKE_LIMIT_S = 60.0
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Session(Protocol):
    """The security layer, with no I/O."""

    peer: Identity | None  # known once the handshake is done

    def decrypt(self, data: bytes) -> bytes:
        """Advance the handshake, and return any plain text. Raises LinkDown with the cause."""

    def encrypt(self, data: bytes) -> bytes:
        """Return what is to be sent: any of the handshake, then `data`."""


class Endpoint(asyncio.Protocol):
    def __init__(
        self,
        session: Session,
        service: Service,
        is_dialler: bool,
        on_connection: Callable[[Connection], object],
        on_failure: Callable[[str], object],
        expect: str | None = None,
    ) -> None:
        self.bytes_sent = 0
        self.bytes_received = 0
        self.is_writable = True
        self._loop = asyncio.get_running_loop()
        self._session = session
        self._service = service
        self._is_dialler = is_dialler
        self._on_connection = on_connection
        self._on_failure = on_failure
        self._expect = expect
        self._transport: asyncio.Transport | None = None
        self._channel: Channel | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._started_s = self._loop.time()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._started_s = self._loop.time()
        self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        if self._transport is None:
            return
        self.bytes_received += len(data)
        try:
            plain = self._session.decrypt(data)
        except LinkDown as error:
            self.write(b"")  # the alert that tells the peer why
            self.close()
            self._fail(str(error))
            return
        if self._channel is None:
            self._advance_handshake()
        if self._channel is not None:
            self._channel.receive(plain)

    def connection_lost(self, error: Exception | None) -> None:
        if self._transport is not None:
            self._detach()
            peer = self._channel.peer_name if self._channel else "the peer"
            self._fail(f"the connection to {peer} was {'reset' if error else 'closed'}")

    def pause_writing(self) -> None:
        self.is_writable = False

    def resume_writing(self) -> None:
        self.is_writable = True
        if self._channel:
            self._channel.flush_soon()

    def write(self, data: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            sealed = self._session.encrypt(data)
            self.bytes_sent += len(sealed)
            self._transport.write(sealed)

    def close(self) -> None:
        if self._transport and self._transport.get_write_buffer_size():
            self.abort()  # a dead link would hold the socket for as long as TCP tries
        elif transport := self._detach():
            transport.close()

    def abort(self) -> None:
        if transport := self._detach():
            # Otherwise the kernel would go on sending its buffer over the slow link.
            if not transport.is_closing() and (sock := transport.get_extra_info("socket")):
                with contextlib.suppress(OSError):
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            transport.abort()

    def _detach(self) -> asyncio.Transport | None:
        if self._timer:
            self._timer.cancel()
        transport, self._transport = self._transport, None
        return transport

    def _advance_handshake(self) -> None:
        if self._timer:
            self._timer.cancel()
        peer = self._session.peer
        if peer is None:
            self.write(b"")
            due_s = self._loop.time() + HANDSHAKE_SILENCE_S
            due_s = min(due_s, self._started_s + _HANDSHAKE_LIMIT_S)
            self._timer = self._loop.call_at(due_s, self._reject, "no answer to the handshake")
        elif self._expect is not None and (peer.role, peer.name) != (Role.SERVER, self._expect):
            self._reject(f"expected server {self._expect}, but {peer.role} {peer.name} answered")
        else:
            handshake_s = self._loop.time() - self._started_s
            self._channel = Channel(self, peer.name, self._is_dialler, handshake_s)
            self._on_connection(Connection(self._channel, peer, self._service))

    def _reject(self, reason: str) -> None:
        self.abort()
        self._fail(reason)

    def _fail(self, reason: str) -> None:
        if self._channel:
            self._channel.fail(reason)
        else:
            self._on_failure(reason)


class Dialling:
    """The dialler's endpoint, as a context that hangs up unless a connection was handed over."""

    def __init__(
        self, address: str, session: Session, service: Service, expect: str | None
    ) -> None:
        self._address = address
        self._outcome: Connection | str = ""
        self._ended = asyncio.Event()
        self.endpoint = Endpoint(session, service, True, self._end, self._end, expect)

    def __enter__(self) -> "Dialling":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is not None:
            if isinstance(self._outcome, Connection):
                self._outcome.close("the attempt was abandoned")
            self.endpoint.abort()

    async def connection(self) -> Connection:
        await self._ended.wait()
        if isinstance(self._outcome, str):
            raise LinkDown(f"cannot connect to {self._address}: {self._outcome}")
        return self._outcome

    def _end(self, outcome: Connection | str) -> None:
        self._outcome = outcome
        self._ended.set()
