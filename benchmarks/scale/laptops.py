"""What a laptop's user waits for: another's save, `venus status`, and mounting a large cache."""

import os
import random
import subprocess
import sys
import time
from statistics import median

from benchmarks.report import Row, progress
from benchmarks.scale.servers import SCALE, Laptop, Servers, fill, peak_megabytes, until
from tests.demo.harness import eventually
from venus_agent.control.messages import basics

_SAVES = 51
_SAMPLES = 2000


async def everyday() -> list[Row]:
    progress("scale: small saves")
    with Servers(3, founders=3) as servers:
        await servers.configure(servers.all)
        await servers.agreement(servers.all)
        a, b = servers.mount("laptop-1"), servers.mount("laptop-2")
        await until(lambda: a.mount.is_mount() and b.mount.is_mount())
        save_ms = median(_save_ms(a, b, number) for number in range(_SAVES))
        status_ms = median(_status_ms(a) for _ in range(11))
    return [
        Row(
            SCALE,
            "a small save, until another laptop reads it",
            "ms",
            save_ms,
            {},
            "50",
            save_ms <= 50,
        ),
        Row(SCALE, "`venus status`", "ms", status_ms, {}, "150", status_ms <= 150),
    ]


async def large_cache() -> list[Row]:
    progress("scale: a large cache")
    with Servers(1, founders=1) as servers:
        await servers.configure(servers.all)
        await servers.agreement(servers.all)
        client = await servers.client(servers.all[0])
        costs_us, files = [], 0
        for total in (10_000, 100_000):
            await fill(client, total - files, "filled", files)
            files = total
            laptop = servers.mount("laptop-1")
            await until(laptop.mount.is_mount)
            _hoard_all(laptop)
            memory = peak_megabytes(laptop.process)
            _stop(laptop)
            started_s = time.monotonic()
            laptop = servers.mount("laptop-1")
            await until((laptop.mount / "filled-0" / "file-0").exists)
            mount_s = time.monotonic() - started_s
            costs_us.append(_cold_read_us(laptop, total))
            _stop(laptop)
    ratio = costs_us[1] / costs_us[0]
    return [
        Row(SCALE, "mount with 100,000 cached files", "s", mount_s, {}, "1", mount_s <= 1),
        Row(SCALE, "Venus's peak memory in hoarding them", "MB", memory, {}, "200", memory <= 200),
        Row(
            SCALE,
            "a first read, against one of 10,000 files",
            "ratio",
            ratio,
            {},
            "1.5",
            ratio <= 1.5,
        ),
    ]


def _save_ms(a: Laptop, b: Laptop, number: int) -> float:
    time.sleep(0.2)
    data = b"version %d" % number
    started_s = time.perf_counter()
    (a.mount / "note").write_bytes(data)
    while not ((b.mount / "note").exists() and (b.mount / "note").read_bytes() == data):
        assert time.perf_counter() - started_s < 60
        time.sleep(0.001)
    return (time.perf_counter() - started_s) * 1000


def _status_ms(laptop: Laptop) -> float:
    started_s = time.perf_counter()
    _venus(laptop, "status")
    return (time.perf_counter() - started_s) * 1000


def _hoard_all(laptop: Laptop) -> None:
    eventually((laptop.control.state / "control").exists)
    os.listdir(laptop.mount)
    laptop.control.ask(basics.SYNC, basics.Sync(600))
    _venus(laptop, "hoard", "add", str(laptop.mount), "d+")
    _venus(laptop, "hoard", "walk")


def _cold_read_us(laptop: Laptop, files: int) -> float:
    """Cached by Venus, but new to the kernel."""
    time.sleep(3)
    taken_us = []
    for number in random.Random(0).sample(range(files), _SAMPLES):
        path = laptop.mount / f"filled-{number // 500}" / f"file-{number % 499}"
        started_s = time.perf_counter()
        path.read_bytes()
        taken_us.append((time.perf_counter() - started_s) * 1e6)
    return median(taken_us)


def _venus(laptop: Laptop, *arguments: str) -> None:
    command = [sys.executable, "-m", "venus_agent", "--state", laptop.control.state, *arguments]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def _stop(laptop: Laptop) -> None:
    laptop.process.terminate()
    laptop.process.wait()
