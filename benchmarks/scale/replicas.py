"""Resolving a long partition, and changing a large volume's replicas while it is in use."""

import asyncio
import os
import threading
import time
from pathlib import Path

from benchmarks.report import Row, progress
from benchmarks.scale.servers import SCALE, Servers, fill, peak_megabytes, until
from cluster.protocol.control import STATUS
from rpc2 import Identity, Role
from venus_agent.control.messages import basics

FILES = int(os.environ.get("FILES", 100_000))
_RECORDS_PER_SIDE = 10_000


async def partition() -> list[Row]:
    progress("scale: a partition")
    with Servers(2, founders=2) as servers:
        await servers.configure(servers.all)
        await servers.agreement(servers.all)
        await servers.configure(servers.all, apart=True)
        for server in servers.all:
            await fill(await servers.client(server), _RECORDS_PER_SIDE, server.name)
        started_s = time.monotonic()
        await servers.configure(servers.all)
        pause_s = await servers.agreement(servers.all)
        taken_s = time.monotonic() - started_s
    return [
        Row(SCALE, "resolve 10,000 records on each side", "s", taken_s, {}, "15", taken_s <= 15),
        Row(SCALE, "longest wait for an answer meanwhile", "s", pause_s, {}, "1", pause_s <= 1),
    ]


async def membership() -> list[Row]:
    progress(f"scale: new replicas for {FILES:,} files")
    with Servers(3, founders=2) as servers:
        first, second, third = servers.all
        await servers.configure([first, second])
        await servers.agreement([first, second])
        await fill(await servers.client(first), FILES, "filled")
        await servers.agreement([first, second])
        laptop = servers.mount("laptop-1")
        await until(laptop.mount.is_mount)
        writer = _Writer(laptop.mount / "busy")
        writer.start()
        started_s = time.monotonic()
        try:
            await servers.configure([first, second, third])
            await servers.agreement([first, third])
            # The laptop is using the one that leaves.
            await servers.configure([second, third])
            control = await servers.client(first, Identity(Role.CONTROL, "control"))
            while (await control.call(STATUS, None)).replicas:  # noqa: ASYNC110 - another process
                await asyncio.sleep(0.1)
            taken_s = time.monotonic() - started_s
        finally:
            writer.stopping.set()
            await asyncio.to_thread(writer.join)
        laptop.control.ask(basics.SYNC, basics.Sync(600))
        await servers.agreement([second, third])
        reader = await servers.client(third)
        arrived = await reader.listing((await reader.listing())["busy"].fid)
        faults = writer.errors + writer.written - len(arrived)
        memory = max(peak_megabytes(server.process) for server in servers.all)
    name = f"add a replica of {FILES:,} files and remove another"
    return [
        Row(SCALE, name, "s", taken_s, {}, "none", True),
        Row(
            SCALE,
            f"of {writer.written:,} saves meanwhile, failed or lost",
            "saves",
            faults,
            {},
            "0",
            not faults,
        ),
        Row(SCALE, "the servers' peak memory", "MB", memory, {}, "300", memory <= 300),
    ]


class _Writer(threading.Thread):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.stopping = threading.Event()
        self.written = self.errors = 0
        self._folder = folder
        folder.mkdir()

    def run(self) -> None:
        while not self.stopping.wait(0.1):
            path, data = self._folder / str(self.written), os.urandom(1000)
            self.written += 1
            try:
                path.write_bytes(data)
                self.errors += path.read_bytes() != data
            except OSError:
                self.errors += 1
