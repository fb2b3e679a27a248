"""Real servers on loopback, configured by hand, with clients that make their own records."""

import asyncio
import os
import random
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple, Self

from cluster import enrolment
from cluster.protocol.caching import PROBE, OfVolume
from cluster.protocol.configuration import (
    Account,
    Configuration,
    ServerAddress,
    VolumeLocation,
    VolumeSettings,
)
from cluster.protocol.control import CONFIGURE
from cluster.volume.objects import Kind
from rpc2 import Identity, LinkDown, Refused, Role, TlsNetwork
from tests.cluster.server.rig import OPEN_ACL, VOLUME, Client
from tests.rpc2.sockets import Authority
from venus_agent.control.client import Client as Control
from venus_agent.kernel import unmount_folder

SCALE = "Scale"
_BATCH = 500


class Server(NamedTuple):
    name: str
    address: str
    process: subprocess.Popen[bytes]


class Laptop(NamedTuple):
    mount: Path
    control: Control
    process: subprocess.Popen[bytes]


class Servers:
    def __init__(self, count: int, founders: int) -> None:
        self._count, self._founders = count, founders
        self._authority = Authority()
        self._stack = ExitStack()
        self._number = 0

    def __enter__(self) -> Self:
        with self._stack as stack:
            self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            self.all = [self._serve(f"server-{n + 1}") for n in range(self._count)]
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    async def configure(self, vsg: list[Server], apart: bool = False) -> None:
        """Servers that are `apart` know no address of each other."""
        self._number += 1
        location = VolumeLocation(VOLUME, "root", tuple(server.name for server in vsg))
        founders = tuple(server.name for server in self.all[: self._founders])
        volume = VolumeSettings(location, OPEN_ACL, founders=founders)
        addresses = () if apart else self._addresses()
        configuration = Configuration(
            self._number, VOLUME, addresses, (volume,), (Account("user-1"),)
        )
        for server in self.all:
            control = await self.client(server, Identity(Role.CONTROL, "control"))
            await control.call(CONFIGURE, configuration)
            control.connection.close()

    async def client(self, server: Server, identity: Identity | None = None) -> Client:
        identity = identity or Identity(Role.DEVICE, f"client-of-{server.name}", "user-1")
        world = SimpleNamespace(network=lambda who: TlsNetwork(self._authority.credentials(who)))
        client = Client(
            SimpleNamespace(rng=random.Random(), world=world, _connections=[]), identity
        )
        for _ in range(600):
            try:
                await client.dial(server)
            except LinkDown:
                await asyncio.sleep(0.1)
            else:
                return client
        raise RuntimeError(f"{server.name} did not start")

    async def agreement(self, vsg: list[Server]) -> float:
        """Waits until these serve one state. Gives the longest that an answer took meanwhile."""
        clients = [await self.client(server, Identity(Role.CONTROL, "control")) for server in vsg]
        loop = asyncio.get_running_loop()
        longest_s = 0.0
        async with asyncio.timeout(1800):
            while True:
                started_s = loop.time()
                try:
                    replies = await asyncio.gather(
                        *(c.call(PROBE, OfVolume(VOLUME)) for c in clients)
                    )
                except Refused:
                    replies = []
                longest_s = max(longest_s, loop.time() - started_s)
                if len({reply.stamp for reply in replies}) == 1:
                    return longest_s
                await asyncio.sleep(0.05)

    def mount(self, name: str) -> Laptop:
        """Returns at once. Called again after a stop, it finds the same cache."""
        state, mount = self.folder / name, self.folder / f"{name}-mount"
        if not state.exists():
            self._enrol(Identity(Role.DEVICE, name, "user-1"), servers=self._addresses())
            self._stack.callback(unmount_folder, mount)
        process = self._start("venus_agent", state, "mount", str(mount), "--foreground")
        return Laptop(mount, Control(state), process)

    def _addresses(self) -> tuple[ServerAddress, ...]:
        return tuple(ServerAddress(server.name, (server.address,)) for server in self.all)

    def _serve(self, name: str) -> Server:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        self._enrol(Identity(Role.SERVER, name), listen=address)
        return Server(name, address, self._start("cluster.server", self.folder / name, "serve"))

    def _enrol(self, identity: Identity, **fields: object) -> None:
        credentials = self._authority.credentials(identity, lifetime_s=365 * 86400)
        membership = enrolment.Membership(credentials, "", renew_after_s=2**40, **fields)
        enrolment.store(self.folder / identity.name, membership)

    def _start(self, module: str, state: Path, *arguments: str) -> subprocess.Popen[bytes]:
        with state.with_suffix(".log").open("ab") as log:
            command = [sys.executable, "-m", module, "--state", state, *arguments]
            process = subprocess.Popen(command, stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process


async def fill(client: Client, records: int, prefix: str, first: int = 0) -> None:
    """Directories of 499 files, each with 1,000 bytes of its own."""
    for start in range(first, first + records, _BATCH):
        directory = client.create(f"{prefix}-{start // _BATCH}", kind=Kind.DIRECTORY)
        files = [
            client.create(f"file-{n}", os.urandom(100) * 10, directory.fid)
            for n in range(_BATCH - 1)
        ]
        chunks = {chunk: data for each in client.chunks.values() for chunk, data in each.items()}
        client.chunks.clear()
        await client.send(directory, *files, upload=False, parcel=client.parcel(chunks))


async def until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(1800):
        while not condition():  # noqa: ASYNC110 - the condition is in another process
            await asyncio.sleep(0.005)


def peak_megabytes(process: subprocess.Popen[bytes]) -> float:
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024
