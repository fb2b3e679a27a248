import asyncio
import itertools

import pytest

from tests.cluster.server.rig import simulated
from tests.venus_agent.hoard.scene import hoard, leave, pair, walk
from venus_agent.vfs import ROOT_NODE, patiently

_LINES_PER_CALL = 100


async def read_directory(laptop, node, between_calls):
    """As the kernel does it: a buffer at a time, each resuming at the last cookie."""
    names, cookie = [], 0

    def next_lines():
        return list(itertools.islice(laptop.fs.readdir(node, cookie), _LINES_PER_CALL))

    while lines := await patiently(next_lines):
        names += [line.name.decode() for line in lines]
        cookie = lines[-1].cookie
        await between_calls()
    return names


@pytest.mark.parametrize(
    "count", [2100, pytest.param(100_000, marks=[pytest.mark.soak, pytest.mark.timeout(1800)])]
)
@simulated
async def test_a_growing_directory_lists_each_name_once_and_is_fetched_once(rig, count):
    a, b = await pair(rig)
    await b.mkdir("d")
    stable = {f"f{n}" for n in range(count)}
    for name in sorted(stable):
        await b.write(f"d/{name}", b"")
    await b.sync()
    await a.sync()
    added = []

    async def add():
        if len(added) < 40:
            added.append(f"added {len(added)}")
            await b.write(f"d/{added[-1]}", b"")
            await asyncio.sleep(0.05)

    async def keep_adding():
        for _ in range(10):
            await add()

    a.set_link("up", delay_s=0.05)
    node = (await patiently(lambda: a.fs.lookup(ROOT_NODE, b"d"))).node
    names, _ = await asyncio.gather(read_directory(a, node, add), keep_adding())
    assert len(names) == len(set(names)) and stable <= set(names)
    hoard(a, "d", "c+")
    await b.sync()
    assert await walk(a) == []
    traffic = rig.topology.traffic(a.name).received_bytes
    await b.write("d/last", b"text")
    await asyncio.sleep(3)
    assert rig.topology.traffic(a.name).received_bytes - traffic < 2000
    await leave(a)
    assert set(await a.listdir("d")) == {*stable, *added, "last"}
    assert await a.read("d/last") == b"text"
