"""One real server and one real mount at the ends of a `Route`, with no control plane."""

import asyncio
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import Self

from benchmarks.namespaces import LAPTOP, LAPTOP_GATEWAY, SERVER, Route
from cluster import enrolment
from cluster.commands import Failure
from cluster.protocol.configuration import (
    Account,
    Configuration,
    ServerAddress,
    VolumeLocation,
    VolumeSettings,
)
from cluster.protocol.control import CONFIGURE
from rpc2 import Identity, Role, TlsNetwork
from rpc2.emulation import Emulator, LinkState, Topology
from tests.cluster.server.rig import OPEN_ACL, Client
from tests.demo.harness import eventually
from tests.rpc2.sockets import Authority
from venus_agent.control.client import Client as Control
from venus_agent.control.messages import basics, links
from venus_agent.kernel import unmount_folder

_PORT = 2432
_PATIENCE_S = 1800


class Bed:
    """If `emulated`, the router runs rpc2's emulator, which can also add delay."""

    def __init__(self, volumes: int = 1, emulated: bool = False, offload: bool = False) -> None:
        self._offload = offload
        self._volumes = volumes
        self._is_emulated = emulated
        self._authority = Authority()
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with self._stack as stack:
            self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            self.mount = self.folder / "mount"
            self.control = Control(self.folder / "venus")
            self.route = stack.enter_context(Route(self._offload))
            address = self._start_emulator() if self._is_emulated else f"{SERVER}:{_PORT}"
            stack.callback(self._stop)
            self._enrol((ServerAddress("server-1", (address,)),))
            self.start_venus()
            self.sync()
            os.listdir(self.mount)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def set_link(self, rate_bps: float | None, delay_s: float = 0, mode: str = "up") -> None:
        if self._is_emulated:
            state = LinkState(mode, rate_bps, delay_s)
            self._loop.call_soon_threadsafe(self._topology.set_link, "laptop-1", state)
        else:
            assert (delay_s, mode) == (0, "up")
            self.route.shape(rate_bps)

    def start_vice(self) -> None:
        def is_listening() -> bool:
            with socket.socket() as probe:
                return not probe.connect_ex((SERVER, _PORT))

        with self.route.server.entered():
            self._start("vice", "cluster.server", "serve")
            eventually(is_listening)

    def start_venus(self) -> None:
        def is_running() -> bool:
            try:
                return bool(self.status())
            except Failure:
                return False

        with self.route.laptop.entered():
            self._start("venus", "venus_agent", "mount", str(self.mount), "--foreground")
        eventually(is_running)

    def kill(self, name: str) -> None:
        process = self._processes.pop(name)
        process.kill()
        process.wait()

    def forget_cache(self) -> None:
        """Venus must not be running."""
        membership = enrolment.load(self.folder / "venus")
        shutil.rmtree(self.folder / "venus")
        enrolment.store(self.folder / "venus", membership)

    def administer(self, work: Callable[[Client], Awaitable[object]]) -> None:
        """Runs `work` beside the server, with the control plane's rights."""

        async def connected() -> None:
            world = SimpleNamespace(
                network=lambda who: TlsNetwork(self._authority.credentials(who))
            )
            rig = SimpleNamespace(rng=random.Random(), world=world, _connections=[])
            client = Client(rig, Identity(Role.CONTROL, "control"))
            await client.dial(SimpleNamespace(address=f"{SERVER}:{_PORT}", name="server-1"))
            await work(client)
            client.connection.close()

        with self.route.server.entered():
            asyncio.run(connected())

    def status(self) -> basics.Status:
        return self.control.ask(basics.STATUS, None, patience_s=_PATIENCE_S)

    def sync(self) -> None:
        self.control.ask(basics.SYNC, basics.Sync(_PATIENCE_S), patience_s=_PATIENCE_S)

    def set_connected(self, connected: bool) -> None:
        self.control.ask(basics.SET_DISCONNECTED, not connected, patience_s=_PATIENCE_S)

    def set_mode(self, mode: str, aging_s: float | None = None) -> None:
        self.control.ask(links.SET_MODE, links.SetMode(mode, aging_s=aging_s))

    def _enrol(self, servers: tuple[ServerAddress, ...]) -> None:
        def join(name: str, identity: Identity, **fields: object) -> None:
            credentials = self._authority.credentials(identity, lifetime_s=365 * 86400)
            membership = enrolment.Membership(credentials, "", renew_after_s=2**40, **fields)
            enrolment.store(self.folder / name, membership)

        join("vice", Identity(Role.SERVER, "server-1"), listen=f"{SERVER}:{_PORT}")
        join("venus", Identity(Role.DEVICE, "laptop-1", "user-1"), servers=servers)
        vsg = ("server-1",)
        volumes = tuple(
            VolumeSettings(VolumeLocation(id, f"volume-{id}", vsg), OPEN_ACL, founders=vsg)
            for id in range(1, self._volumes + 1)
        )
        configuration = Configuration(1, 1, servers, volumes, (Account("user-1"),))
        self.start_vice()
        self.administer(lambda client: client.call(CONFIGURE, configuration))

    def _start(self, name: str, module: str, *arguments: str) -> None:
        command = [sys.executable, "-m", module, "--state", self.folder / name, *arguments]
        with (self.folder / f"{name}.log").open("ab") as log:
            self._processes[name] = subprocess.Popen(
                command, stdout=log, stderr=log, start_new_session=True
            )

    def _start_emulator(self) -> str:
        self._loop, self._topology = asyncio.new_event_loop(), Topology()
        emulator = Emulator(self._topology)
        emulator.identify(LAPTOP, "laptop-1")
        thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        with self.route.router.entered():
            thread.start()
        self._stack.callback(thread.join)
        self._stack.callback(self._loop.call_soon_threadsafe, self._loop.stop)
        self._stack.callback(self._loop.call_soon_threadsafe, emulator.close)
        exposing = emulator.expose("server-1", f"{SERVER}:{_PORT}", f"{LAPTOP_GATEWAY}:{_PORT}")
        return asyncio.run_coroutine_threadsafe(exposing, self._loop).result()

    def _stop(self) -> None:
        for name in list(self._processes):
            self.kill(name)
        unmount_folder(self.mount)
        for log in self.folder.glob("*.log"):
            if "Traceback" in (text := log.read_text()):
                raise RuntimeError(f"{log.name}: {text}")
