"""Work without a link, or over one that comes and goes."""

import asyncio
import os
import random

import pytest

from cluster.volume import acl
from rpc2.emulation import LinkState
from tests.cluster.server.rig import simulated, until
from tests.scenarios.acts import EDITORS, batches_sent, come_to_rest, records, share, versions
from tests.simulation.disk import START_NS
from tests.simulation.laptop import Laptop, laptops
from venus_agent.status import status


@pytest.mark.parametrize("save", EDITORS)
@simulated
async def test_o1_saves_over_a_flapping_link_leave_one_whole_file(rig, save):
    a, b = await laptops(rig, 2)
    texts = [b"%02d" % number * 500 for number in range(51)]
    await share({"f": texts[0]}, a, b)
    rng, seen = random.Random(1), []

    async def flap():
        while True:
            await asyncio.sleep(rng.random() * 0.3)
            a.set_link(rng.choice(["up", "up", "down"]), delay_s=0.002)

    class Slowly:
        """Lets the steps of a save be sent one by one."""

        def __getattr__(self, name):
            async def step(*args):
                await getattr(a, name)(*args)
                await asyncio.sleep(rng.choice([0, 0.01, 0.2]))
                if await b.exists("f"):
                    seen.append(await b.read("f"))

            return step

    flapping = asyncio.create_task(flap())
    for text in texts[1:]:
        await save(Slowly(), "f", text)
    flapping.cancel()
    await come_to_rest(rig, a, b)
    assert set(seen) <= set(texts) and seen == sorted(seen) and len(set(seen)) > 5
    assert await a.tree() == await b.tree() == {"f": texts[-1]}
    assert a.conflicts == []


@pytest.mark.parametrize("theirs", EDITORS)
@pytest.mark.parametrize("mine", EDITORS)
@simulated
async def test_o2_two_saves_in_any_styles_are_one_conflict(rig, mine, theirs):
    a, b = await laptops(rig, 2)
    await share({"f": b"base", "g": b"base"}, a, b)
    a.set_link("down")
    await mine(a, "f", b"from a")
    await mine(a, "g", b"only a")
    await theirs(b, "f", b"from b")
    await b.sync()
    await come_to_rest(rig, a, b)
    assert await a.tree() == {"f": b"from a", "g": b"only a"}
    assert await b.tree() == {"f": b"from b", "g": b"only a"}
    assert a.conflicts == b.conflicts == [("content", "f")]
    assert await versions(b) == {"base": b"base", "1-laptop-2": b"from b", "2-laptop-1": b"from a"}


@simulated
async def test_o8_renaming_a_partly_cached_tree_sends_no_content(rig):
    a, b = await laptops(rig, 2)
    rng = random.Random(1)
    tree = {"top": None} | {f"top/{d}": None for d in range(4)}
    tree |= {f"top/{d}/{f}": rng.randbytes(5000) for d in range(4) for f in range(10)}
    await share(tree, b)
    await a.sync()
    await a.tree("top/0")
    a.set_link("down")
    await a.rename("top", "renamed")
    await b.write("top/3/3", b"edited")
    sent = batches_sent(a)
    await come_to_rest(rig, a, b)
    assert [(each.records, each.content_bytes) for each in sent] == [(1, 0)]
    tree = {p.replace("top", "renamed"): data for p, data in tree.items()}
    assert await a.tree() == await b.tree() == tree | {"renamed/3/3": b"edited"}
    assert a.conflicts == []


@pytest.mark.parametrize("save", EDITORS)
@simulated
async def test_o10_a_link_lost_in_mid_fetch_leaves_the_whole_old_version(rig, save):
    a, b = await laptops(rig, 2)
    rng = random.Random(1)
    old, new = rng.randbytes(400_000), rng.randbytes(600_000)
    await share({"f": old}, b, a)
    before = await a.stat("f")
    a.set_link(rate_bps=2e6)
    await save(b, "f", new)
    await b.sync()
    await asyncio.sleep(0.3)
    assert (await a.stat("f")).size == len(new)
    reading = asyncio.create_task(a.read("f"))
    await until(lambda: rig.topology.traffic(a.name).received_bytes > len(old) + len(new) // 2)
    a.set_link("down")
    assert await reading == old
    after = await a.stat("f")
    assert (after.size, after.mtime_ns) == (len(old), before.mtime_ns)
    await come_to_rest(rig, a, b)
    assert await a.read("f") == new


@simulated
async def test_o12_refused_changes_are_kept_and_hold_up_only_their_dependents(rig):
    a, b = await laptops(rig, 2)
    await share({"locked": None, "locked/f": b"old", "open": None}, a, b)
    a.set_link("down")
    admin = await rig.control(rig.servers[0])
    await admin.set_acl("locked", acl.Grant(acl.ANY_USER, acl.READ | acl.LOOKUP))
    await a.write("locked/f", b"refused")
    await a.mkdir("locked/d")
    await a.write("locked/d/g", b"depends on it")
    await a.write("open/h", b"goes")
    a.set_link("up")
    (shortfall,) = await a.venus.sync()
    assert "refused" in shortfall.reason
    assert rig.servers[0].files() == {"locked/f": b"old", "open/h": b"goes"}
    await a.restart()
    await a.venus.sync()
    kept = {"locked/f": b"refused", "locked/d": None, "locked/d/g": b"depends on it"}
    assert await a.tree("locked") == kept
    assert any("venus export" in notice for notice in status(a.venus, b"/mount").notices)
    await admin.set_acl("locked", acl.Grant(acl.ANY_USER, acl.ALL))
    await come_to_rest(rig, a, b)
    assert await b.tree("locked") == kept


@simulated
async def test_o12_work_goes_on_with_an_expired_certificate_and_leaves_after_renewal(
    rig, expect_warning
):
    expect_warning("refuses this laptop")
    await rig.launch(1)
    a = Laptop(rig, "laptop-1")
    valid = a.identity
    a.identity = type(valid)(valid.role, valid.name, valid.user, expires_s=START_NS // 10**9 + 10)
    a.start()
    await share({"f": b"old"}, a)
    a.set_link("down")
    await asyncio.sleep(15)
    a.set_link("up")
    await a.write("f", b"new")
    assert await a.venus.sync() != []
    assert (await a.read("f"), rig.servers[0].files()) == (b"new", {"f": b"old"})
    assert any("renews" in notice for notice in status(a.venus, b"/mount").notices)
    a.identity = valid
    await a.restart()
    await until(lambda: rig.servers[0].files() == {"f": b"new"})


@simulated
async def test_m9_a_laptop_wakes_from_suspension_and_revalidates_by_itself(rig):
    a, b = await laptops(rig, 2, servers=2)
    await share({"f": b"old", "log": b"one"}, a, b)
    reader, writer = await a.open("f"), await a.open("log", os.O_WRONLY)
    rig.topology.set_link(a.name, LinkState("blackhole"))
    await b.write("f", b"new")
    await b.sync()
    asyncio.get_running_loop().stall(3600)
    await asyncio.sleep(0.01)
    rig.topology.heal()
    await writer.write(b" two", 3)
    await writer.close()
    await come_to_rest(rig, a, b)
    assert (await reader.read(), await a.read("f")) == (b"old", b"new")
    assert await b.read("log") == b"one two"


@simulated
async def test_building_and_cleaning_offline_leaves_no_record(rig):
    (a,) = await laptops(rig, 1)
    await share({"main.c": b"source"}, a)
    a.set_link("down")
    await a.mkdir("build")
    await a.mkdir("build/deps")
    for number in range(20):
        await a.write(f"build/deps/{number}.tmp", b"object %d" % number)
        await a.rename(f"build/deps/{number}.tmp", f"build/{number}.o")
    await a.write("program", b"linked")
    await a.change("program", mode=0o755)
    await a.link("program", "build/program")
    await a.remove_tree("build")
    await a.unlink("program")
    assert records(a) == []


@pytest.mark.parametrize("save", EDITORS)
@pytest.mark.parametrize("link", [LinkState("down"), LinkState("up", 56e3, 0.05)], ids=str)
@simulated
async def test_a_hundred_saves_send_one_version(rig, save, link):
    (a,) = await laptops(rig, 1)
    rig.topology.set_link(a.name, link if link.rate_bps else LinkState())
    await share({"f": random.Random(1).randbytes(60_000)}, a)
    rig.topology.set_link(a.name, link)
    sent = batches_sent(a)
    for number in range(100):
        await save(a, "f", b"version %03d" % number)
        await asyncio.sleep(0.1)
    await come_to_rest(rig, a)
    assert [(each.records, each.content_bytes) for each in sent] == [(1, len(b"version 099"))]
    assert rig.servers[0].files() == {"f": b"version 099"}
