"""Log optimisation and the order of delivery change nothing that anybody can see."""

import asyncio
import itertools
import os
import random
import stat
from pathlib import Path

import pytest

from tests.cluster.server.rig import Rig, until
from tests.scenarios.acts import EDITORS, records, share
from tests.simulation import clock
from tests.simulation.laptop import Laptop, laptops
from venus_agent.cml.optimiser import Optimiser

START = {"a": b"a", "x": None, "x/b": b"b"}
PATHS = ["a", "b", "a~", "x", "y", "x/a", "x/b", "x/y", "y/a"]


class Posix:
    """The calls of `Kernel`, on a local folder."""

    def __init__(self, top):
        self._top = top

    async def write(self, path, data):
        self._write(self._top / path, data)

    async def mkdir(self, path):
        os.mkdir(self._top / path)
        os.chmod(self._top / path, 0o755)

    async def change(self, path, mode):
        os.chmod(self._top / path, mode)

    def __getattr__(self, name):
        async def call(*paths):
            getattr(os, name)(*(self._top / path for path in paths))

        return call

    def described(self):
        return {
            str(path.relative_to(self._top)): (
                (path.stat().st_mode, path.stat().st_nlink, path.read_bytes())
                if path.is_file()
                else path.stat().st_mode
            )
            for path in self._top.rglob("*")
        }

    @staticmethod
    def _write(path: Path, data):
        is_new = not path.exists()
        path.write_bytes(data)
        if is_new:
            path.chmod(0o644)


async def described(laptop):
    found = {}
    for path, data in (await laptop.tree()).items():
        seen = await laptop.stat(path)
        found[path] = seen.mode if stat.S_ISDIR(seen.mode) else (seen.mode, seen.nlink, data)
    return found


async def work(files, seed, between=lambda: asyncio.sleep(0)):
    """Gives which calls failed."""
    rng, failed = random.Random(seed), []
    paths = rng.sample(PATHS, rng.choice([3, 5, len(PATHS)]))
    for number in range(60):
        path, other, mode = rng.choice(paths), rng.choice(paths), rng.choice([0o700, 0o750])
        kind = rng.choice(["save"] * 3 + ["rename", "unlink"] * 2 + ["mkdir", "rmdir", "link", ""])
        try:
            if kind == "save":
                await rng.choice(EDITORS)(files, path, b"%d" % number)
            elif kind in ("rename", "link"):
                await getattr(files, kind)(path, other)
            else:
                await (getattr(files, kind)(path) if kind else files.change(path, mode=mode))
        except OSError:
            failed.append(number)
        await between()
    return failed


def through_the_log(seed):
    """Gives the failures, the tree that a new laptop then sees, and the longest log."""

    async def main():
        rig, lengths = Rig(seed), []
        try:
            (a,) = await laptops(rig, 1)
            await share(START, a)
            a.set_link("down")

            async def now_and_then_send():
                lengths.append(len(records(a)))
                if len(lengths) % (7 + seed % 5 * 20) == 0:
                    a.set_link("up")
                    await a.sync()
                    a.set_link("down")

            failed = await work(a, seed, now_and_then_send)
            before = await described(a)
            a.set_link("up")
            await a.sync()
            fresh = Laptop(rig, "laptop-2")
            fresh.start()
            assert await described(fresh) == await described(a) == before
            assert a.conflicts == []
            return failed, before, sum(lengths)
        finally:
            await rig.close()

    return clock.run(main())


def _unoptimised(self, proposal):
    self._log.add(proposal.record, proposal.displaces, proposal.position)


@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 1000), marks=pytest.mark.soak)], ids=str
)
def test_an_optimised_log_gives_the_tree_of_posix_and_of_the_whole_log(
    seeds, tmp_path, monkeypatch
):
    async def on_posix(seed):
        posix = Posix(tmp_path / str(seed))
        await posix.mkdir("")
        for path, data in START.items():
            await (posix.mkdir(path) if data is None else posix.write(path, data))
        return await work(posix, seed), posix.described()

    saved = 0
    for seed in seeds:
        *optimised, short = through_the_log(seed)
        with monkeypatch.context() as patch:
            patch.setattr(Optimiser, "submit", _unoptimised)
            *whole, long = through_the_log(seed)
        assert optimised == whole == list(clock.run(on_posix(seed))), f"seed {seed}"
        saved += long - short
    assert saved > 0


async def _deliver(rig, order):
    """Three servers take clashing work apart, then meet in pairs, in the given order."""
    servers = await rig.launch(3)
    clients = [await rig.client(f"laptop-{n}", server) for n, server in enumerate(servers)]
    await clients[0].write("f", b"base")
    await rig.converge()
    rig.partition(*([server] for server in servers))
    for number, client in enumerate(clients):
        await client.write("f", b"edit %d" % number)
        await client.write("g", b"new %d" % number, await client.mkdir("d"))
    await clients[1].remove("f")
    resent = clients[0].create("twice", b"sent to two servers")
    for server in servers[:2]:
        await clients[0].dial(server)
        await clients[0].send(resent)
    await asyncio.sleep(5)
    for pair in order:
        met = [servers[index] for index in pair]
        rig.partition(met, [server for server in servers if server not in met])
        await until(lambda met=met: len({each.replica.header.digest for each in met}) == 1)
    rig.topology.heal()
    await rig.converge()
    return servers[0].replica.header.digest


def test_any_order_of_delivery_with_duplicates_gives_one_digest():
    async def main(order):
        rig = Rig()
        try:
            return await _deliver(rig, order)
        finally:
            await rig.close()

    pairs = [(0, 1), (0, 2), (1, 2)]
    orders = [(), *itertools.permutations(pairs, 2), *itertools.permutations(pairs)]
    assert len({clock.run(main(order)) for order in orders}) == 1
