"""A network in memory, under the real connections, framing and link shaping.

    world = SimWorld(Topology(), random.Random(seed))
    network = world.network(Identity(Role.SERVER, "server-1"))  # an rpc2.Network

TLS is replaced by a handshake and records of the same sizes, so bytes and times come out alike.
"""

import asyncio
import errno
import itertools
import math
import struct

import msgspec

from rpc2 import Identity, LinkDown, join_address, split_address
from rpc2.emulation import Mode
from rpc2.emulation.shaping import Fabric, Pipe
from rpc2.endpoint import Dialling, Endpoint
from rpc2.frames import FrameReader, Kind, unpack_number

_RECORD = struct.Struct("!I18x")
_RECORD_BYTES = 16384
_OPENING_BYTES = 200
_IDENTITY_BYTES = 720


class SimWorld:
    """All the members' networks. Each hop takes `latency_s` and up to `jitter_s` more."""

    def __init__(self, topology, rng, latency_s=0.0002, jitter_s=0.0003):
        self.topology = topology
        self.fabric = Fabric(topology)
        self.listeners = {}
        self.transports = {}  # the open ones, as an ordered set
        self.lost_replies = 0
        self.doomed_replies = {}
        self.ports = itertools.count(40000)
        self.hop_s = lambda: latency_s + jitter_s * rng.random()

    def network(self, identity, member=None):
        """The network of one process, on the link of `member` (by default the identity's name)."""
        return SimNetwork(self, identity, member or identity.name)

    def cut(self, member):
        """Reset the member's connections. It can still listen and dial."""
        for transport in list(self.transports):
            if transport.member == member:
                transport.abort()

    def lose_next_reply(self, member, procedure=None):
        """Reset the connection just before the reply to the member's next call arrives."""
        self.doomed_replies[member] = procedure


def has_no_call_under_way(connection):
    """Whether the far end holds the connection open, and has had all its calls answered."""
    transport = connection._channel.wire._transport
    far = transport._other.protocol._channel if transport else None
    return bool(far) and far.close_reason is None and far._liveness._waiting_since_s == math.inf


class SimNetwork:
    def __init__(self, world, identity, member):
        self.identity = identity
        self.member = member
        self._world = world
        self._has_crashed = False

    def crash(self):
        """The process is dead: nothing that its leftover tasks do reaches anybody."""
        self._has_crashed = True
        for listener in list(self._world.listeners.values()):
            if listener.network is self:
                listener.close()
        for transport in list(self._world.transports):
            if transport.network is self:
                transport.abort()

    async def listen(self, address, service, on_connection):
        host, port = split_address(address)
        address = join_address(host, port or next(self._world.ports))
        if address in self._world.listeners:
            raise OSError(errno.EADDRINUSE, f"cannot listen on {address}: address already in use")
        listener = _Listener(self._world, self, address, service, on_connection)
        if not self._has_crashed:
            self._world.listeners[address] = listener
        return listener

    async def dial(self, address, service, expect=None):
        world = self._world
        # TCP's own handshake, which is too small for the rate to matter.
        listener = world.listeners.get(address)
        members = [self.member, listener.network.member] if listener else [self.member]
        delay_s = sum(world.topology.link(member).delay_s for member in members)
        await asyncio.sleep(2 * (delay_s + world.hop_s()))
        listener = world.listeners.get(address)
        if (
            self._has_crashed
            or listener is None
            or world.topology.route(self.member, listener.network.member) is Mode.DOWN
        ):
            raise LinkDown(f"cannot connect to {address}: connection refused")
        with Dialling(address, _Session(world, self, True), service, expect) as dialling:
            near = _Transport(world, self, dialling.endpoint)
            far = _Transport(world, listener.network, listener.new_endpoint())
            near.join(far)
            far.join(near)
            far.protocol.connection_made(far)
            near.protocol.connection_made(near)
            return await dialling.connection()


class _Listener:
    def __init__(self, world, network, address, service, on_connection):
        self.network = network
        self.address = address
        self._world = world
        self._service = service
        self._on_connection = on_connection

    def new_endpoint(self):
        session = _Session(self._world, self.network, False)
        return Endpoint(session, self._service, False, self._accept, lambda reason: None)

    def close(self):
        if self._is_open():
            del self._world.listeners[self.address]

    def _is_open(self):
        return self._world.listeners.get(self.address) is self

    def _accept(self, connection):
        if self._is_open():
            self._on_connection(connection)
        else:
            connection.close("it is shutting down")


class _Transport(asyncio.Transport):
    def __init__(self, world, network, protocol):
        super().__init__()
        self.network = network
        self.member = network.member
        self.protocol = protocol
        self._world = world
        self._loop = asyncio.get_running_loop()

    def join(self, other):
        world = self._world
        self._other = other
        self._pipe = Pipe(world.fabric, self.member, other.member, other._deliver, world.hop_s)
        world.transports[self] = None
        world.topology.watch(self._on_change)

    def write(self, data):
        if data and not self.is_closing():
            self._pipe.send(data)

    def is_closing(self):
        return self not in self._world.transports

    def get_write_buffer_size(self):
        return 0

    def close(self):
        self._end(None)

    def abort(self):
        if not self.is_closing():
            self._pipe.clear()
            self._end(ConnectionResetError())

    def _end(self, error):
        if self.is_closing():
            return
        del self._world.transports[self]
        self._pipe.send(b"")
        self._loop.call_soon(self.protocol.connection_lost, error)
        if self._other.is_closing():
            for side in (self, self._other):
                side._pipe.clear()
                self._world.topology.unwatch(side._on_change)

    def _deliver(self, data):
        self._loop.call_soon(self._read, data)

    def _read(self, data):
        if not data:
            self.close()
        elif not self.is_closing():
            self.protocol.data_received(data)

    def _on_change(self):
        if self._world.topology.route(self.member, self._other.member) is Mode.DOWN:
            self.abort()
            self._other.abort()
        else:
            self._pipe.resume()


class _Session:
    """The dialler opens, the listener answers with its identity, and the dialler gives its own."""

    def __init__(self, world, network, is_dialler):
        self.peer = None
        self._world = world
        self._member = network.member
        self._introduction = _seal(msgspec.json.encode(network.identity).ljust(_IDENTITY_BYTES))
        self._is_dialler = is_dialler
        self._is_opened = is_dialler
        self._incoming = bytearray()
        self._outgoing = _seal(bytes(_OPENING_BYTES)) if is_dialler else b""
        self._reader = FrameReader()
        self._writer = FrameReader()
        self._unfinished = set()  # the calls whose requests are partly sent
        self._doomed_call = None

    def encrypt(self, data):
        self._watch_calls(data)
        sealed, self._outgoing = self._outgoing + _seal(data), b""
        return sealed

    def decrypt(self, data):
        self._incoming += data
        plain = b"".join(self._on_record(record) for record in self._records())
        for frame in self._reader.feed(plain):
            if frame.call == self._doomed_call and frame.kind in (Kind.REPLY, Kind.REFUSAL):
                self._world.lost_replies += 1
                raise LinkDown("the connection was reset before the reply arrived")
        return plain

    def _records(self):
        while len(self._incoming) >= _RECORD.size:
            end = _RECORD.size + _RECORD.unpack_from(self._incoming)[0]
            if len(self._incoming) < end:
                return
            yield bytes(self._incoming[_RECORD.size : end])
            del self._incoming[:end]

    def _on_record(self, record):
        if self.peer is not None:
            return record
        if self._is_opened:
            self.peer = msgspec.json.decode(record, type=Identity)
        if self._is_dialler or not self._is_opened:
            self._outgoing += self._introduction
        self._is_opened = True
        return b""

    def _watch_calls(self, data):
        doomed = self._world.doomed_replies
        for frame in self._writer.feed(data):
            if frame.kind is Kind.CANCEL:
                self._unfinished.discard(frame.call)
            if frame.kind not in (Kind.CALL, Kind.OPEN):
                continue
            if frame.call not in self._unfinished and self._member in doomed:
                procedure = doomed[self._member]
                if procedure is None or procedure.number == unpack_number(frame.payload + b"\0")[0]:
                    self._doomed_call = frame.call
                    del doomed[self._member]
            (self._unfinished.add if frame.more else self._unfinished.discard)(frame.call)


def _seal(data):
    records = (data[start : start + _RECORD_BYTES] for start in range(0, len(data), _RECORD_BYTES))
    return b"".join(_RECORD.pack(len(record)) + record for record in records)
