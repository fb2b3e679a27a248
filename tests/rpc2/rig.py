"""A small service, and a laptop and a server joined by the simulated network."""

import asyncio
import functools
import random
from types import NoneType

from rpc2 import Identity, Priority, Procedure, Refused, Role, Service
from rpc2.emulation import LinkState, Topology
from tests.simulation import clock
from tests.simulation.network import SimWorld

LAPTOP = Identity(Role.DEVICE, "laptop-1", "user-1")
SERVER = Identity(Role.SERVER, "server-1")
ADDRESS = "server-1:2432"

ECHO = Procedure(1, "echo", bytes, bytes)
SLEEP = Procedure(2, "sleep", float, NoneType)
UPLOAD = Procedure(3, "upload", float, int)  # waits so long, then reads; returns the bytes read
DOWNLOAD = Procedure(4, "download", tuple[int, int], NoneType)  # so many parts, of this size
REFUSE = Procedure(5, "refuse", str, NoneType)
FETCH = Procedure(6, "fetch", int, bytes)


def noise(size_bytes):
    return random.Random(size_bytes).randbytes(size_bytes)


def now():
    return asyncio.get_running_loop().time()


def simulated(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        clock.run(test(*args, **kwargs), limit_s=7200)

    return run


class Handlers:
    def __init__(self):
        self.echoed = []
        self.sleeping = 0
        self.cancelled = 0
        self.uploaded_bytes = 0
        self.parts_sent = 0
        self.service = Service()
        for procedure in (ECHO, SLEEP, UPLOAD, DOWNLOAD, REFUSE, FETCH):
            self.service.add(procedure, getattr(self, procedure.name))

    async def echo(self, call, request):
        self.echoed.append(request)
        return request

    async def sleep(self, call, duration_s):
        self.sleeping += 1
        try:
            await asyncio.sleep(duration_s)
        except asyncio.CancelledError:
            self.cancelled += 1
            raise
        finally:
            self.sleeping -= 1

    async def upload(self, call, delay_s):
        await asyncio.sleep(delay_s)
        size_bytes = 0
        async for part in call.receive():
            size_bytes += len(part)
            self.uploaded_bytes += len(part)
        return size_bytes

    async def download(self, call, request):
        count, size_bytes = request
        part = noise(size_bytes)
        for _ in range(count):
            await call.send(part)
            self.parts_sent += 1

    async def refuse(self, call, message):
        raise Refused("no", message)

    async def fetch(self, call, size_bytes):
        return noise(size_bytes)


class Rig:
    def __init__(self, seed=0):
        self.topology = Topology()
        self.world = SimWorld(self.topology, random.Random(seed))
        self.laptop_network = self.world.network(LAPTOP)
        self.laptop = Handlers()
        self.server = Handlers()
        self.accepted = []

    def set_link(self, rate_bps=None, delay_s=0.0, mode="up"):
        self.topology.set_link(LAPTOP.name, LinkState(mode, rate_bps, delay_s))

    async def listen(self):
        self.server_network = self.world.network(SERVER)
        await self.server_network.listen(ADDRESS, self.server.service, self.accepted.append)

    async def dial(self):
        return await self.laptop_network.dial(ADDRESS, self.laptop.service, SERVER.name)


async def connect(rate_bps=None, delay_s=0.0, seed=0):
    rig = Rig(seed)
    rig.set_link(rate_bps, delay_s)
    await rig.listen()
    connection = await rig.dial()
    await connection.ping()
    return rig, connection


async def upload(connection, count, size_bytes, priority=Priority.REINTEGRATION, delay_s=0.0):
    part = noise(size_bytes)
    async with connection.stream(UPLOAD, delay_s, priority) as stream:
        for _ in range(count):
            await stream.send(part)
        return await stream.reply()


async def download(connection, count, size_bytes, priority=Priority.HOARDING):
    async with connection.stream(DOWNLOAD, (count, size_bytes), priority) as stream:
        received_bytes = sum([len(part) async for part in stream.receive()])
        await stream.reply()
    return received_bytes


async def timed(awaitable):
    started_s = now()
    await awaitable
    return now() - started_s


async def closing(connection):
    closed = asyncio.Event()
    connection.on_close(lambda _: closed.set())
    await closed.wait()
