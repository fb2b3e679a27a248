import asyncio
import errno

from tests.cluster.server.rig import simulated
from tests.venus_agent.hoard.scene import errno_of, leave, pair, publish


async def offline(rig):
    a, b = await pair(rig)
    await publish(b, {"d/f": b"text", "d/sub/g": b"more"})
    await a.listdir("d")
    await leave(a)
    return a


@simulated
async def test_misses_are_counted_by_path_and_outlive_a_restart(rig):
    a = await offline(rig)
    a.venus.misses.program_of = lambda pid: f"program {pid}"
    for call in a.read("d/f"), a.stat("d/sub/g"), a.read("d/f"):
        assert await errno_of(call) == errno.ETIMEDOUT
    assert await errno_of(a.stat("d/absent")) == errno.ENOENT
    await leave(a)
    assert [(m.path, m.is_directory, m.count, m.program) for m in a.venus.misses.all()] == [
        (b"d/sub", True, 1, ""),
        (b"d/f", False, 2, "program 1"),
    ]


@simulated
async def test_a_miss_can_wait_for_the_link(rig):
    a = await offline(rig)
    a.venus.misses.set_waits(True)
    readers = [asyncio.create_task(a.read(path)) for path in ("d/f", "d/sub/g", "d/f")]
    await asyncio.sleep(100)
    assert not any(reader.done() for reader in readers)
    readers.pop().cancel()
    a.set_link("up")
    assert await asyncio.gather(*readers) == [b"text", b"more"]


@simulated
async def test_ending_the_option_fails_the_misses_that_wait(rig):
    a = await offline(rig)
    a.venus.misses.set_waits(True)
    reader = asyncio.create_task(errno_of(a.read("d/f")))
    await asyncio.sleep(10)
    a.venus.misses.set_waits(False)
    assert await reader == errno.ETIMEDOUT
