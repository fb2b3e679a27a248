"""A weak laptop that caches `mine` and no more of a volume that is busy in `busy/deep`."""

import asyncio

from tests.cluster.server.rig import simulated, until
from tests.simulation.laptop import laptops, sync
from tests.venus_agent.weak.links import set_mode, traffic


async def set_up(rig):
    a, b = await laptops(rig, 2)
    for name in "mine", "busy", "busy/deep":
        await b.mkdir(name)
    await b.write("mine/f", b"one")
    await sync(b, a)
    assert await a.read("mine/f") == b"one"
    set_mode(a, "weak")
    return a, b


async def churn(laptop, count, pause_s=0.1):
    for number in range(count):
        await laptop.write(f"busy/deep/{number}", b"%f" % asyncio.get_running_loop().time())
        await asyncio.sleep(pause_s)


async def narrowed(rig):
    a, b = await set_up(rig)
    await churn(b, 20)
    assert a.root.watcher.is_narrowed
    return a, b


@simulated
async def test_a_quiet_volume_keeps_its_volume_callback(rig):
    a, b = await set_up(rig)
    await churn(b, 3)
    assert not a.root.watcher.is_narrowed


@simulated
async def test_a_busy_volume_comes_to_cost_nothing_and_the_cache_stays_right(rig):
    a, b = await narrowed(rig)
    with traffic(rig, a) as news:
        await churn(b, 50)
    assert news.bytes < 200
    await b.write("mine/f", b"two")
    await asyncio.sleep(1)
    assert await a.read("mine/f") == b"two"


@simulated
async def test_a_long_absence_from_a_busy_volume_costs_a_sample_of_its_changes(rig):
    a, b = await set_up(rig)
    a.set_link("down")
    await churn(b, 400, pause_s=0)
    await b.write("mine/f", b"two")
    await b.sync()
    with traffic(rig, a) as news:
        a.set_link("up")
        await until(lambda: a.root.attachment.session and not a.root.attachment.is_stale)
        await asyncio.sleep(1)
    assert await a.read("mine/f") == b"two"
    assert news.bytes < 6000


@simulated
async def test_a_directory_made_here_is_watched(rig):
    a, b = await narrowed(rig)
    await a.mkdir("mine/new")
    await sync(a, b)
    await b.write("mine/new/g", b"text")
    await asyncio.sleep(1)
    assert await a.listdir("mine/new") == ["g"]


@simulated
async def test_a_file_that_moves_out_of_sight_is_still_followed(rig):
    a, b = await narrowed(rig)
    await b.rename("mine/f", "busy/deep/f")
    await asyncio.sleep(1)
    await b.write("busy/deep/f", b"two")
    await asyncio.sleep(1)
    assert await a.read("busy/deep/f") == b"two"


@simulated
async def test_the_end_of_a_conflict_out_of_sight_is_heard(rig):
    a, b = await narrowed(rig)
    other = await rig.client("laptop-3", rig.servers[0])
    busy = (await other.listing())["busy"].fid
    deep = (await other.listing(busy))["deep"].fid
    await other.send(other.create("0", b"rival", deep))
    await until(lambda: a.conflicts and b.conflicts)
    await other.remove("0", deep)
    await until(lambda: not b.conflicts)
    await until(lambda: not a.conflicts, limit_s=2)
