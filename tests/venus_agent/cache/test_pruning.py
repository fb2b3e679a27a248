import asyncio

from tests.cluster.server.rig import simulated
from tests.venus_agent.hoard.scene import hoard, leave, pair, publish, readable, walk

IDLE = {f"idle/{d}/{n}": b"%d %d" % (d, n) for d in range(6) for n in range(5)}


async def browsed(rig, files):
    a, b = await pair(rig, cache_objects=10, hoard_walk_s=20)
    await publish(b, files)
    await a.sync()
    for path in files:
        await a.stat(path)
    return a, b


@simulated
async def test_idle_names_go_but_not_those_above_what_is_cached_hoarded_or_unsent(rig):
    kept = {"x/y/read": b"read", "h/i/hoarded": b"hoarded", "u/v/other": b"", "r/s/gone": b"x"}
    a, _ = await browsed(rig, IDLE | kept)
    await a.read("x/y/read")
    hoard(a, "h", "d+")
    await walk(a)
    a.set_link("down")
    await a.write("u/v/unsent", b"unsent")
    await a.unlink("r/s/gone")
    database = a.venus.cache.database
    lineage, records = database.rows("SELECT * FROM superseded"), len(a.root.local.log)
    await leave(a)
    await asyncio.sleep(30)
    assert a.root.tree.count() == 14
    assert a.venus.cache.database.rows("SELECT * FROM superseded") == lineage
    assert len(a.root.local.log) == records
    del kept["r/s/gone"]
    kept["u/v/unsent"] = b"unsent"
    assert await readable(a, IDLE | kept) == set(kept)
    assert await a.listdir("r/s") == []
    a.set_link("up")
    await a.sync()
    assert rig.servers[0].files() == IDLE | kept
    assert await readable(a, IDLE) == set(IDLE)


@simulated
async def test_what_the_kernel_knows_stays(rig):
    a, _ = await browsed(rig, IDLE)
    count = a.root.tree.count()
    await asyncio.sleep(50)
    assert a.root.tree.count() == count > len(IDLE)


@simulated
async def test_a_hard_link_survives_the_forgetting_of_its_other_name(rig):
    a, b = await browsed(rig, IDLE)
    await b.link("idle/0/0", "linked")
    await b.sync()
    await a.sync()
    await leave(a)
    await asyncio.sleep(30)
    assert a.root.tree.count() < 10
    assert (await a.stat("linked")).nlink == 2
