"""Real servers on virtual time, and a client that makes its records by hand.

@simulated
async def test_something(rig):
    await rig.launch(servers=2)
    client = await rig.client("laptop-1", "server-1")
    await client.write("notes", b"text")
    await rig.converge()
"""

import asyncio
import functools
import inspect
import itertools
import random
from dataclasses import replace as with_fields

from msgspec.structs import replace

from cluster.content import index
from cluster.content.compression import pack, unpack_verified
from cluster.content.parcels import Packer, Unpacker, open_piece
from cluster.protocol.caching import BREAK, LIST_DIRECTORY, ListDirectory
from cluster.protocol.configuration import (
    Account,
    Configuration,
    ServerAddress,
    VolumeLocation,
    VolumeSettings,
)
from cluster.protocol.control import CONFIGURE
from cluster.protocol.reintegration import REINTEGRATE, Reintegrate
from cluster.protocol.transfer import FETCH, UPLOAD, Fetch, FileVersion, FileWants, Upload, Want
from cluster.server import Settings, Vice
from cluster.volume import acl
from cluster.volume.check import faults
from cluster.volume.ids import ROOT, Writer
from cluster.volume.objects import EMPTY, TOP, Kind, Place
from cluster.volume.records import Create, Remove, Seen, SetAcl, Store, TakeSnapshot, writes_of
from cluster.volume.rows import MemoryRows
from cluster.volume.state import content_held
from rpc2 import Identity, Refused, Role, Service
from rpc2.emulation import Topology
from tests.simulation import clock
from tests.simulation.disk import SimDisk, sim_host
from tests.simulation.network import SimWorld

VOLUME = 1
OPEN_ACL = (acl.Grant(acl.ANY_USER, acl.ALL),)
SETTINGS = Settings(slice_rows=20, slice_pause_s=0.002, entry_records=10, pack_bytes=256 * 1024)
HASTY = with_fields(
    SETTINGS,
    trim_period_s=1,
    trim_age_s=0,
    collect_period_s=5,
    chunk_grace_s=20,
    hurried_s=2,
    exchange_period_s=3,
)
"""Trims and collects within seconds."""


def simulated(test):
    """Runs an async test on virtual time, giving it a `Rig` as its first argument."""

    @functools.wraps(test)
    def run(**fixtures):
        async def main():
            rig = Rig()
            try:
                await test(rig, **fixtures)
            finally:
                await rig.close()

        clock.run(main())

    signature = inspect.signature(test)
    run.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    return run


async def until(condition, limit_s=300):
    for _ in range(int(limit_s * 10)):
        if condition():
            return
        await asyncio.sleep(0.1)
    raise AssertionError(f"still false after {limit_s} s: {inspect.getsource(condition).strip()}")


async def refusal_of(call):
    """The code with which a call is refused."""
    try:
        reply = await call
    except Refused as refusal:
        return refusal.code
    raise AssertionError(f"not refused: {reply}")


class Server:
    """One machine, whose process comes and goes."""

    def __init__(self, rig, name):
        self.name = name
        self.address = f"{name}:2432"
        self.disk = SimDisk(rig.rng)
        self.vice = None
        self._rig = rig

    @property
    def replica(self):
        return self.vice.replica(VOLUME) if self.vice else None

    @property
    def is_whole(self):
        return self.replica is not None and self.replica.is_whole

    async def start(self):
        rig = self._rig
        self._network = rig.world.network(Identity(Role.SERVER, self.name))
        vice = Vice(self.name, sim_host(self.disk, rig.rng), self._network, rig.settings)
        await vice.start(self.address)
        self.vice = vice

    async def stop(self):
        vice, self.vice = self.vice, None
        if vice:
            await vice.stop()

    async def crash(self, power_cut=True):
        self.disk = self.disk.crash(power_cut)
        self._network.crash()
        await self.stop()

    async def restart_on(self, disk):
        await self.crash()
        self.disk = disk
        await self.start()

    async def wipe(self):
        await self.restart_on(SimDisk(self._rig.rng))

    def content(self, content):
        chunks = self.replica.chunks
        leaves = (e.chunk for e in index.walk(content, chunks.read) if not e.depth)
        return b"".join(chunks.read(leaf) or b"" for leaf in leaves)

    def files(self, directory=ROOT, prefix=""):
        """Each path, with the bytes of the version that holds it."""
        state, found = self.replica.state, {}
        for name, entry in state.entries(directory):
            obj, path = state.object(entry.fid), prefix + name.decode()
            if obj.kind is Kind.DIRECTORY:
                found |= self.files(obj.fid, f"{path}/")
            else:
                found[path] = self.content(obj.content)
        return found

    def corrupt(self, data):
        """Flips a byte of the stored chunk that holds exactly `data`."""
        folder = f"volumes/{VOLUME}/packs"
        for name in self.disk.list(folder):
            file = self.disk.open(f"{folder}/{name}")
            if (offset := file.read(0, file.size()).find(pack(data))) >= 0:
                return self.disk.corrupt(f"{folder}/{name}", offset + 2)
        raise AssertionError("no such chunk is stored")

    def verify(self):
        """The tree is valid, the digest is that of the rows, and all content is there."""
        replica, copy = self.replica, MemoryRows()
        assert list(faults(replica.state)) == []
        for key, value in replica.state.rows.scan(b""):
            copy.put(key, value)
            content, is_sure = content_held(key, value)
            if is_sure:
                assert len(self.content(content)) == content.size, f"{self.name} lacks content"
        assert copy.digest() == replica.header.digest


class Rig:
    def __init__(self, seed=0):
        self.rng = random.Random(seed)
        self.topology = Topology()
        self.world = SimWorld(self.topology, self.rng)
        self.settings = SETTINGS
        self.servers = []
        self.laptops = []
        self.configuration = None
        self._connections = []

    async def launch(self, servers=1, members=None, settings=SETTINGS, root_acl=OPEN_ACL, **volume):
        """Starts servers, of which the first `members` found the volume. Returns them all."""
        self.settings = settings
        self.servers = [Server(self, f"server-{n + 1}") for n in range(servers)]
        for server in self.servers:
            await server.start()
        vsg = tuple(server.name for server in self.servers[:members])
        location = VolumeLocation(VOLUME, "root", vsg, volume.pop("quota_bytes", 0))
        self.configuration = Configuration(
            0,
            VOLUME,
            tuple(ServerAddress(server.name, (server.address,)) for server in self.servers),
            (VolumeSettings(location, root_acl, founders=vsg, **volume),),
            (Account("user-1", ("staff",)), Account("user-2")),
        )
        await self.configure()
        if not volume.get("awaits_restore"):
            await self.converge()
        return self.servers

    @property
    def members(self):
        vsg = self.configuration.volumes[0].location.vsg
        return [server for server in self.servers if server.name in vsg]

    async def configure(self, only=None, **changes):
        """Makes the next configuration, and gives it to the running servers, or `only` these."""
        number = self.configuration.number + 1
        self.configuration = replace(self.configuration, number=number, **changes)
        await self.push_configuration(only)

    async def push_configuration(self, only=None):
        for server in self.servers if only is None else only:
            if server.vice:
                control = await self.control(server)
                try:
                    await control.call(CONFIGURE, self.configuration)
                finally:
                    control.connection.close()

    async def set_vsg(self, *members, only=None):
        volume = self.configuration.volumes[0]
        location = replace(volume.location, vsg=tuple(server.name for server in members))
        await self.configure(only, volumes=(replace(volume, location=location),))

    def partition(self, *groups):
        """Servers and clients that are not named stay with nobody; the control plane too."""
        self.topology.partition([[member.name for member in group] for group in groups])

    def separate(self, *groups):
        """Cuts the links between groups of servers. Every client still reaches every server."""
        for group, other in itertools.permutations(groups, 2):
            for a, b in itertools.product(group, other):
                self.topology.cut(a.name, b.name)
                for transport in list(self.world.transports):
                    if (transport.member, transport._other.member) == (a.name, b.name):
                        transport.abort()

    async def client(self, device, server, user="user-1", **certificate):
        return await self.connect(Identity(Role.DEVICE, device, user, **certificate), server)

    async def control(self, server):
        return await self.connect(Identity(Role.CONTROL, "control"), server)

    async def connect(self, identity, server):
        client = Client(self, identity)
        await client.dial(server)
        return client

    def has_converged(self):
        members = self.members
        if not all(server.is_whole for server in members):
            return False
        vectors = [{s: m.count for s, m in x.replica.header.vector.items()} for x in members]
        digests = {server.replica.header.digest for server in members}
        others = (server.replica for server in self.servers if server not in members)
        return len(digests) == 1 and all(v == vectors[0] for v in vectors) and not any(others)

    async def converge(self, limit_s=300):
        """Waits until the members agree and no other server holds the volume, and verifies them."""
        await until(self.has_converged, limit_s)
        for server in self.members:
            server.verify()

    async def close(self):
        for laptop in self.laptops:
            await laptop.stop()
        for connection in self._connections:
            connection.close()
        for server in self.servers:
            await server.stop()


class Client:
    """Keeps no cache: it asks the server for whatever a record must name."""

    def __init__(self, rig, identity):
        self.name = identity.name
        self.writer = Writer(rig.rng.randbytes(8))
        self.breaks = []
        self.break_delay_s = 0
        self.chunks = {}
        self.connection = None
        self._rig = rig
        self._network = rig.world.network(identity)

    async def dial(self, server):
        async def on_break(call, notice):
            self.breaks.append(notice)
            await asyncio.sleep(self.break_delay_s)

        service = Service()
        service.add(BREAK, on_break)
        if self.connection:
            self.connection.close()
        self.connection = await self._network.dial(server.address, service, server.name)
        self._rig._connections.append(self.connection)

    async def call(self, procedure, request):
        return await self.connection.call(procedure, request)

    def keep(self, data):
        content, chunks = index.split(data)
        self.chunks[content] = chunks
        return content

    def create(self, name, data=b"", directory=ROOT, kind=Kind.FILE, **fields):
        place = Place(directory, name if isinstance(name, bytes) else name.encode())
        content = self.keep(data) if data else EMPTY
        store_id, fid = self.writer.store_id(), self.writer.fid()
        return Create(store_id, 0, place, fid, kind, 0o644, content=content, **fields)

    def store(self, seen, data):
        return Store(self.writer.store_id(), 0, seen, self.keep(data), 0)

    def record(self, kind, *fields, **more):
        return kind(self.writer.store_id(), 0, *fields, **more)

    def parcel(self, chunks):
        packer = Packer(0)
        return packer.parcel([packer.piece(chunk, pack(data)) for chunk, data in chunks.items()])

    async def upload(self, *contents):
        pieces = [pair for content in contents for pair in self.chunks.get(content, {}).items()]
        if not pieces:
            return
        async with self.connection.stream(UPLOAD, Upload(VOLUME)) as stream:
            for start in range(0, len(pieces), 8):
                await stream.send(self.parcel(dict(pieces[start : start + 8])))
            await stream.reply()

    async def offer(self, *records, upload=True, **options):
        if upload:
            writes = (write for record in records for write in writes_of(record))
            await self.upload(*(getattr(write, "content", None) for write in writes))
        return await self.call(REINTEGRATE, Reintegrate(VOLUME, records, **options))

    async def send(self, *records, **options):
        """Like `offer`, but all must be admitted."""
        reply = await self.offer(*records, **options)
        assert (reply.admitted, reply.refusal) == (len(records), None)
        return reply

    async def listing(self, directory=ROOT, snapshot=""):
        found, after, more = {}, b"", True
        while more:
            page = await self.call(
                LIST_DIRECTORY, ListDirectory(VOLUME, directory, after, snapshot)
            )
            found |= {name.decode(): binding.object for name, binding in page.entries}
            after, more = page.entries[-1][0] if page.entries else b"", page.more
        return found

    async def seen(self, name, directory=ROOT):
        return Seen.of((await self.listing(directory))[name], Place(directory, name.encode()))

    async def write(self, name, data, directory=ROOT):
        if name in await self.listing(directory):
            return await self.send(self.store(await self.seen(name, directory), data))
        return await self.send(self.create(name, data, directory))

    async def mkdir(self, name, directory=ROOT):
        record = self.create(name, directory=directory, kind=Kind.DIRECTORY)
        await self.send(record)
        return record.fid

    async def remove(self, name, directory=ROOT):
        return await self.send(self.record(Remove, await self.seen(name, directory)))

    async def set_acl(self, name, *grants):
        seen = await self.seen(name) if name else Seen(TOP, ROOT)
        return await self.send(self.record(SetAcl, seen, grants, clear=True))

    async def snapshot(self, name):
        return await self.send(self.record(TakeSnapshot, name))

    async def fetch(self, version, wants, base=None, level=0, known=None):
        """The chunks that came, and the refusals."""
        request = Fetch(VOLUME, (FileWants(version, tuple(wants), base),), level)
        unpacker, chunks = Unpacker(), {}
        async with self.connection.stream(FETCH, request) as stream:
            async for parcel in stream.receive():
                for piece in unpacker.pieces(parcel):
                    chunk, packed, _ = open_piece(piece, (known or {}).get)
                    chunks[chunk] = unpack_verified(chunk, packed)
            return chunks, await stream.reply()

    async def read(self, seen, snapshot="", level=0):
        """The bytes of a version, or raises the refusal."""
        content, chunks = seen.content, {}
        version = FileVersion(seen.fid, seen.place, content, snapshot)
        for depth in reversed(range(content.depth + 1)):
            extents = [e for e in index.walk(content, chunks.get) if e.depth == depth]
            more, failures = await self.fetch(
                version, [Want(depth, e.offset) for e in extents], level=level
            )
            if failures:
                raise Refused(failures[0][1])
            chunks |= more
        return b"".join(chunks[e.chunk] for e in index.walk(content, chunks.get) if not e.depth)
