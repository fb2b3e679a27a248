"""A TCP proxy that puts real programs on an emulated network."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import cast

from rpc2.emulation.shaping import Fabric, Pipe
from rpc2.emulation.topology import Mode, Topology
from rpc2.limits import MIB
from rpc2.network import split_address
from rpc2.tcp import address_of, serve

UNKNOWN_MEMBER = "admin"
_QUEUE_BYTES = 32 * MIB  # for each direction of a connection; then the sender is held back


class Emulator:
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self._fabric = Fabric(topology)
        self._members: dict[str, str] = {}
        self._servers: list[asyncio.Server] = []
        self._relays: dict[_Relay, None] = {}

    def identify(self, source_ip: str, member: str) -> None:
        """Count connections from this address as the member's."""
        self._members[source_ip] = member

    async def expose(self, member: str, target_address: str, listen: str = "127.0.0.1:0") -> str:
        """Return an address that leads to `target_address` over the member's link."""
        target = split_address(target_address)

        def on_accepted(near: _Side, source_ip: str) -> None:
            source = self._members.get(source_ip, UNKNOWN_MEMBER)
            relay = _Relay(self._fabric, near, source, member, target, self._relays.pop)
            self._relays[relay] = None
            relay.on_change()

        server = await serve(listen, lambda: _Side(on_accepted))
        if address_of(server) == target_address:
            # The target is not listening yet, and the kernel gave us its port. Hold it meanwhile.
            with contextlib.closing(server):
                if split_address(listen)[1]:
                    raise ValueError(f"a proxy on {listen} would lead to itself")
                return await self.expose(member, target_address, listen)
        self._servers.append(server)
        return address_of(server)

    def close(self) -> None:
        for server in self._servers:
            server.close()
        for relay in list(self._relays):
            relay.reset()


class _Side(asyncio.Protocol):
    """One of a relay's two sockets."""

    relay: "_Relay"
    other: "_Side"
    pipe: Pipe  # carries what this socket reads

    def __init__(self, on_connected: Callable[["_Side", str], None]) -> None:
        self.transport: asyncio.Transport | None = None
        self.is_writable = False
        self.is_finished = False  # it was given the end of the other's stream, or is gone
        self._on_connected = on_connected
        self._has_ended = False
        self._is_reading = True
        self._early: list[bytes] = []  # delivered before the socket was connected

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.is_writable = True
        address = transport.get_extra_info("peername")  # None if it was reset already
        self._on_connected(self, address[0] if address else "")
        while self._early:
            self.deliver(self._early.pop(0))

    def data_received(self, data: bytes) -> None:
        self.pipe.send(data)
        self.regulate()

    def eof_received(self) -> bool:
        self._has_ended = True
        self.pipe.send(b"")
        return True

    def connection_lost(self, error: Exception | None) -> None:
        self.transport = None
        self.is_finished = True
        if not self._has_ended:
            # A reset throws away what is queued, but a blackhole must not tell of it.
            self._has_ended = True
            self.pipe.clear()
            self.pipe.send(b"")
        self.relay.close_if_finished()

    def pause_writing(self) -> None:
        self.is_writable = False

    def resume_writing(self) -> None:
        self.is_writable = True
        self.other.regulate()

    def deliver(self, data: bytes) -> None:
        if self.transport is None and not self.is_finished:
            self._early.append(data)
        elif self.transport is None or self.transport.is_closing():
            if data:
                self.relay.reset()
        elif data:
            self.transport.write(data)
            self.other.regulate()
        else:
            self.is_finished = True
            try:
                self.transport.write_eof()
            except OSError:
                self.relay.reset()
            self.relay.close_if_finished()

    def regulate(self) -> None:
        has_room = self.pipe.size_bytes < _QUEUE_BYTES and self.other.is_writable
        is_live = self.transport and not self.transport.is_closing() and not self._has_ended
        if self.transport and is_live and has_room != self._is_reading:
            self._is_reading = has_room
            (self.transport.resume_reading if has_room else self.transport.pause_reading)()


class _Relay:
    def __init__(
        self,
        fabric: Fabric,
        near: _Side,
        source: str,
        member: str,
        target: tuple[str, int],
        on_closed: Callable[["_Relay"], object],
    ) -> None:
        self._topology = fabric.topology
        self._route = (source, member)
        self._target = target
        self._on_closed = on_closed
        self._near = near
        self._far = far = _Side(self._on_far_connected)
        self._connecting: asyncio.Task[None] | None = None
        self._is_closed = False
        near.relay = far.relay = self
        near.other, far.other = far, near
        near.pipe = Pipe(fabric, source, member, far.deliver)
        far.pipe = Pipe(fabric, member, source, near.deliver)
        self._topology.watch(self.on_change)

    def on_change(self) -> None:
        mode = self._topology.route(*self._route)
        if mode is Mode.DOWN:
            self.reset()
            return
        if mode is Mode.UP and self._connecting is None:
            self._connecting = asyncio.create_task(self._connect())
        self._near.pipe.resume()
        self._far.pipe.resume()

    def reset(self) -> None:
        self._close(lambda transport: transport.abort())

    def close_if_finished(self) -> None:
        if self._near.is_finished and self._far.is_finished:
            self._close(lambda transport: transport.close())

    async def _connect(self) -> None:
        try:
            await asyncio.get_running_loop().create_connection(lambda: self._far, *self._target)
        except OSError:
            self.reset()

    def _on_far_connected(self, far: _Side, address: str) -> None:
        if self._is_closed and far.transport:
            far.transport.abort()
        self._near.regulate()

    def _close(self, end: Callable[[asyncio.Transport], None]) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        self._topology.unwatch(self.on_change)
        self._on_closed(self)
        if self._connecting:
            self._connecting.cancel()
        for side in (self._near, self._far):
            side.pipe.clear()
            if side.transport:
                end(side.transport)
