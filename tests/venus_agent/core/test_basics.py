import asyncio
import errno
import os
import random

import pytest

from tests.cluster.server.rig import simulated, until
from tests.simulation.laptop import laptops, sync


@simulated
async def test_changes_reach_another_laptop_with_no_command_given(rig):
    a, b = await laptops(rig, 2, servers=3)
    await a.mkdir("d")
    await a.write("d/f", b"one")
    await a.symlink("d/f", "s")
    await a.link("d/f", "h")
    await asyncio.sleep(1)
    assert await b.tree() == {"d": None, "d/f": b"one", "h": b"one", "s": ("link", b"d/f")}
    await a.write("h", b"two")
    await a.rename("d", "e")
    await a.unlink("s")
    await asyncio.sleep(1)
    assert await b.tree() == {"e": None, "e/f": b"two", "h": b"two"}
    await until(lambda: not len(a.root.local.log))


@simulated
async def test_a_large_file_can_be_edited_in_place(rig):
    a, b = await laptops(rig, 2)
    data = random.Random(1).randbytes(5_000_000)
    await a.write("big", data)
    await sync(a, b)
    assert await b.read("big") == data
    file = await b.open("big", os.O_RDWR)
    await file.write(b"changed", 3_000_000)
    await file.close()
    await sync(b, a)
    assert await a.read("big") == data[:3_000_000] + b"changed" + data[3_000_007:]


@simulated
async def test_offline_work_survives_a_kill_and_arrives_later(rig):
    a, b = await laptops(rig, 2, servers=2)
    await a.write("kept", b"old")
    await a.write("gone", b"old")
    await sync(a, b)
    a.set_link("down")
    await a.write("kept", b"new")
    await a.mkdir("d")
    await a.rename("kept", "d/kept")
    await a.unlink("gone")
    await a.restart()
    assert await a.tree() == {"d": None, "d/kept": b"new"}
    a.set_link("up")
    await asyncio.sleep(20)
    assert await b.tree() == {"d": None, "d/kept": b"new"}


@simulated
async def test_a_miss_while_offline_is_not_absence(rig):
    a, b = await laptops(rig, 2)
    await a.mkdir("d")
    await a.write("f", b"text")
    await sync(a, b)
    b.set_link("down")
    for miss in (b.read("f"), b.stat("d/anything")):
        with pytest.raises(OSError) as raised:
            await miss
        assert raised.value.errno == errno.ETIMEDOUT


@simulated
async def test_two_edits_of_one_file_are_both_kept(rig):
    a, b = await laptops(rig, 2, servers=3)
    await a.write("f.txt", b"base")
    await sync(a, b)
    await b.read("f.txt")
    b.set_link("down")
    await a.write("f.txt", b"from a")
    await b.write("f.txt", b"from b")
    await a.sync()
    b.set_link("up")
    await sync(b, a)
    assert a.conflicts == b.conflicts == [("content", "f.txt")]
    assert (await a.tree(), await b.tree()) == ({"f.txt": b"from a"}, {"f.txt": b"from b"})
    for laptop in (a, b):
        (folder,) = await laptop.listdir(".codetta/conflicts")
        versions = await laptop.tree(f".codetta/conflicts/{folder}")
        assert {path.rpartition("/")[2]: data for path, data in versions.items()} == {
            "1-laptop-1.txt": b"from a",
            "2-laptop-2.txt": b"from b",
            "base.txt": b"base",
        }


@simulated
async def test_a_rollback_of_every_server_loses_nothing_that_a_laptop_has(rig, expect_warning):
    expect_warning("offers")
    (a,) = await laptops(rig, 1, servers=2)
    await a.write("f", b"old")
    await a.sync()
    yesterday = [server.disk.clone() for server in rig.servers]
    await a.write("f", b"newer")
    await a.mkdir("d")
    await a.write("d/g", b"sent")
    await a.sync()
    a.set_link("down")
    await a.write("d/h", b"unsent")
    await a.write("f", b"newest")
    for server in rig.servers:
        await server.crash()
    for server, disk in zip(rig.servers, yesterday, strict=True):
        server.disk = disk
        await server.start()
    a.set_link("up")
    await asyncio.sleep(60)
    expected = {"f": b"newest", "d/g": b"sent", "d/h": b"unsent"}
    assert [server.files() for server in rig.servers] == [expected, expected]
    assert await a.tree() == expected | {"d": None}
    assert a.conflicts == []
