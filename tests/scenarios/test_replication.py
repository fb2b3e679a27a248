"""Servers that fail, move and forget, as laptops see them."""

import asyncio
import random

from cluster.protocol.configuration import ServerAddress
from cluster.protocol.reintegration import REINTEGRATE
from cluster.volume import keys
from cluster.volume.ids import ROOT
from cluster.volume.objects import Place
from tests.cluster.server.rig import HASTY, simulated, until
from tests.scenarios.acts import come_to_rest, share
from tests.simulation import laptop as machines
from tests.simulation.laptop import Laptop, laptops, sync

DAY_NS = 86400 * 10**9


@simulated
async def test_r1_a_record_whose_reply_was_lost_applies_once_through_another_server(rig):
    (a,) = await laptops(rig, 1, servers=2)
    await share({"f": b"zero"}, a)
    first, second = rig.servers
    rig.separate([first], [second])
    rig.topology.cut(a.name, second.name)
    rig.world.lose_next_reply(a.name, REINTEGRATE)
    await a.write("f", b"one")
    while not rig.world.lost_replies:  # noqa: ASYNC110
        await asyncio.sleep(0.0001)
    a.set_link("down")
    assert (first.files(), second.files()) == ({"f": b"one"}, {"f": b"zero"})
    await a.write("f", b"two")
    await a.restart()
    rig.topology.heal()
    rig.partition([first], [second, a])
    await until(lambda: second.files() == {"f": b"two"})
    await come_to_rest(rig, a)
    history = first.replica.state.history(Place(ROOT, b"f"))
    assert sorted(first.content(past.object.content) for past in history) == [b"one", b"zero"]
    assert (first.files(), await a.tree(), a.conflicts) == ({"f": b"two"}, {"f": b"two"}, [])


@simulated
async def test_r3_a_write_survives_the_only_server_that_acknowledged_it(rig):
    (a,) = await laptops(rig, 1, servers=2)
    first, second = rig.servers
    rig.partition([first, a], [second])
    await a.write("f", b"only copy")
    await a.sync()
    assert (first.files(), second.files()) == ({"f": b"only copy"}, {})
    await first.wipe()
    await rig.push_configuration()
    await come_to_rest(rig, a)
    assert first.files() == second.files() == {"f": b"only copy"}


@simulated
async def test_r4_a_laptop_offers_again_what_a_rollback_of_every_server_took(rig, expect_warning):
    expect_warning("offers")
    a, b = await laptops(rig, 2, servers=2)
    await share({"f": b"old", "moved": b"m", "same": b"s"}, a, b)
    b.set_link("down")
    yesterday = [server.disk.clone() for server in rig.servers]
    await a.write("f", b"sent")
    await a.mkdir("d")
    await a.rename("moved", "d/moved")
    await a.sync()
    a.set_link("down")
    await a.write("d/new", b"unsent")
    for server in rig.servers:
        await server.crash()
    for server, disk in zip(rig.servers, yesterday, strict=True):
        await server.restart_on(disk)
    await come_to_rest(rig, a, b)
    expected = {"f": b"sent", "same": b"s", "d": None, "d/moved": b"m", "d/new": b"unsent"}
    assert (await a.tree(), await b.tree(), a.conflicts) == (expected, expected, [])


@simulated
async def test_r5_wrong_clocks_do_not_decide_which_edit_is_later(rig, monkeypatch):
    await rig.launch(2)
    a, b = Laptop(rig, "laptop-1", skew_ns=DAY_NS), Laptop(rig, "laptop-2", skew_ns=-365 * DAY_NS)
    a.start()
    steps_back = iter(range(0, -(10**18), -3600 * 10**9))
    host = machines.sim_host(b.disk, rig.rng, b.skew_ns)
    falling = type(host)(
        host.disk, host.rng, lambda: host.now_ns() + next(steps_back), host.offload
    )
    monkeypatch.setattr(machines, "sim_host", lambda *_: falling)
    b.start()
    await sync(a, b)
    for turn in range(6):
        writer, reader = (a, b) if turn % 2 else (b, a)
        await writer.write("f", b"turn %d" % turn)
        await asyncio.sleep(0.5)
        assert await reader.read("f") == b"turn %d" % turn
    assert a.conflicts == b.conflicts == []


@simulated
async def test_r6_an_upload_resumes_after_the_laptops_address_changes(rig):
    a, b = await laptops(rig, 2)
    data = random.Random(1).randbytes(2_000_000)
    traffic = rig.topology.traffic(a.name)
    a.set_link(rate_bps=4e6, delay_s=0.01)
    await a.write("big", data)
    await until(lambda: traffic.sent_bytes > 0.7 * len(data))
    assert rig.servers[0].files() == {}
    rig.world.cut(a.name)
    await until(lambda: not len(a.root.local.log))
    assert traffic.sent_bytes < 1.3 * len(data)
    assert await b.read("big") == data
    await b.write("news", b"by callback")
    await asyncio.sleep(1)
    assert await a.read("news") == b"by callback"


@simulated
async def test_r6_laptops_follow_a_server_to_its_new_address(rig):
    a, b = await laptops(rig, 2, servers=2, members=1)
    await share({"f": b"cached"}, a, b)
    mover, other = rig.servers
    await rig.configure(
        servers=(ServerAddress(mover.name, ("elsewhere:2432",)), rig.configuration.servers[1])
    )
    a.set_link("down")
    await a.write("g", b"unsent")
    await mover.stop()
    mover.address = "elsewhere:2432"
    await mover.start()
    await come_to_rest(rig, a, b)
    assert other.replica is None
    assert await a.tree() == await b.tree() == {"f": b"cached", "g": b"unsent"}
    assert a.root.fetcher.fetched_bytes == 0


@simulated
async def test_r7_both_copies_of_a_cloned_laptop_are_heard(rig):
    (a,) = await laptops(rig, 1, servers=2)
    await share({"f": b"base"}, a)
    a.set_link("down")
    await a.write("before", b"unsent in both")
    twin = Laptop(rig, "twin")
    twin.identity, twin.disk = a.identity, a.disk.clone()
    twin.start()
    for laptop in (a, twin):
        await laptop.write(laptop.name, b"new")
        await laptop.write("f", laptop.name.encode())
    await come_to_rest(rig, a, twin)
    for laptop in (a, twin):
        assert await laptop.listdir() == ["before", "f", "laptop-1", "twin"]
        (conflict,) = laptop.root.local.conflicts.all()
        kept = {rig.servers[0].content(version.content) for version in conflict.versions}
        assert kept == {b"laptop-1", b"twin"}


@simulated
async def test_r8_an_edit_outlives_its_directory_the_log_and_history(rig):
    await rig.launch(2, settings=HASTY, history_days=0)
    a, b = Laptop(rig, "laptop-1"), Laptop(rig, "laptop-2")
    a.start()
    b.start()
    await share({"d": None, "d/e": None, "d/e/f": b"old", "d/other": b"other"}, a, b)
    a.set_link("down")
    await a.write("d/e/f", b"edited")
    await b.remove_tree("d")
    await b.sync()
    replica = rig.servers[0].replica
    await until(lambda: not any(replica.state.rows.scan(keys.HISTORY)))
    await until(lambda: not replica.chunks.store.stored_bytes)
    await come_to_rest(rig, a, b)
    assert await a.tree() == await b.tree() == {"d": None, "d/e": None, "d/e/f": b"edited"}
    assert a.conflicts == b.conflicts == [("remove", "d/e/f")]


@simulated
async def test_a_laptop_carries_its_work_between_servers_that_cannot_meet(rig):
    (a,) = await laptops(rig, 1, servers=2)
    first, second = rig.servers
    rig.partition([first], [second])
    await a.mkdir("d")
    await a.write("d/f", random.Random(1).randbytes(200_000))
    await until(lambda: not len(a.root.local.log))
    assert first.files() == second.files() == {"d/f": await a.read("d/f")}
    await come_to_rest(rig, a)
    assert a.conflicts == []


@simulated
async def test_a_laptop_never_goes_back_to_older_data_on_a_server_that_is_behind(rig):
    a, b = await laptops(rig, 2, servers=2)
    await share({"f": b"old", "gone": b"old"}, a, b)
    first, second = rig.servers
    rig.partition([first, a, b], [second])
    await b.write("f", b"new")
    await b.unlink("gone")
    await b.write("made", b"new")
    await sync(b, a)
    expected = await a.tree()
    rig.partition([first, b], [second, a])
    await asyncio.sleep(20)
    assert a.root.attachment.session.server == second.name
    assert await a.tree() == expected == {"f": b"new", "made": b"new"}
