import asyncio
import os
import random
from contextlib import suppress
from dataclasses import replace

import pytest

from cluster.volume.acl import LOOKUP, READ, Grant
from tests.cluster.server.rig import simulated, until
from tests.simulation.laptop import SETTINGS, laptops, sync
from tests.venus_agent.repair.conflicts import agree, by_rename, come_back, go_offline
from venus_agent.control.messages.history import Restore
from venus_agent.errors import CommandError
from venus_agent.history.restore import restore
from venus_agent.unsent.changes import pending_changes
from venus_agent.unsent.discard import discard
from venus_agent.vfs import RENAME_EXCHANGE

START = {"d": None, "d/e": None, "d/f": b"f", "d/s": ("link", b"f"), "g": b"g", "h": b"h"}


async def offline_pair(rig, **options):
    a, b = await laptops(rig, 2, **options)
    for name in "d", "d/e":
        await a.mkdir(name)
    for name in "d/f", "g", "h":
        await a.write(name, START[name])
    await a.symlink("f", "d/s")
    await sync(a, b)
    await go_offline(a)
    return a, b


def pending(laptop):
    return [(each.action, each.path, each.to) for each in pending_changes(laptop.venus)]


@simulated
async def test_pending_names_changes_in_folders_that_are_gone(rig):
    a, _ = await offline_pair(rig)
    await a.rename("d/f", "moved")
    await a.rmdir("d/e")
    await a.unlink("d/s")
    await a.rmdir("d")
    await by_rename(a, "g", b"saved")
    file = await a.open("new", os.O_WRONLY | os.O_CREAT)
    await file.write(b"half")
    assert pending(a) == [
        ("rename", b"d/f", b"moved"),
        ("remove", b"d/e", None),
        ("remove", b"d/s", None),
        ("remove", b"d", None),
        ("write", b"g", None),
        ("write", b"new", None),
    ]
    assert [each.state for each in pending_changes(a.venus, b"new")] == ["writing"]


async def change_at_random(a, rng):
    names = [*START, "n", "d/n", "d/e/n", "n/n"]
    for step in range(25):
        one, other, data = rng.choice(names), rng.choice(names), b"%d" % step
        operation, *arguments = rng.choice(
            [
                (a.write, one, data),
                (by_rename, a, one, data),
                (a.mkdir, one),
                (a.remove_tree, one),
                (a.rename, one, other),
                (a.rename, one, other, RENAME_EXCHANGE),
                (a.link, one, other),
            ]
        )
        with suppress(OSError):
            await operation(*arguments)


@pytest.mark.parametrize("seed", range(15))
@simulated
async def test_what_shows_after_a_discard_is_what_the_servers_get(rig, seed):
    a, b = await offline_pair(rig)
    rng = random.Random(seed)
    for _ in range(3):
        await change_at_random(a, rng)
        await discard(a.venus, rng.choice([b"d", b"d/f", b"d/e", b"g", b"n"]))
    await agree([a, b], await a.tree())


@pytest.mark.parametrize("seed", range(15))
@simulated
async def test_discarding_everything_shows_the_old_tree_at_once(rig, seed):
    a, b = await offline_pair(rig)
    await change_at_random(a, random.Random(seed))
    await discard(a.venus, b"")
    assert (await a.tree(), pending(a)) == (START, [])
    await a.restart()
    await a.write("d/f", b"later")
    await agree([a, b], START | {"d/f": b"later"})


@simulated
async def test_only_what_is_beneath_the_path_or_depends_on_that_goes(rig):
    a, b = await offline_pair(rig)
    await a.write("g", b"stays")
    await a.write("d/f", b"goes")
    await a.rename("d/f", "out")
    await a.write("out", b"goes too")
    preview = await discard(a.venus, b"d", dry_run=True)
    assert await a.read("out") == b"goes too"
    assert await discard(a.venus, b"d") == preview
    assert await a.tree() == START | {"g": b"stays"}
    await agree([a, b], START | {"g": b"stays"})


@simulated
async def test_what_was_discarded_can_be_restored(rig):
    a, b = await offline_pair(rig)
    await a.write("g", b"edit")
    await a.mkdir("new")
    await a.write("new/file", b"data")
    await discard(a.venus, b"")
    for path in b"g", b"new":
        await restore(a.venus, Restore(path))
    await agree([a, b], START | {"g": b"edit", "new": None, "new/file": b"data"})


@simulated
async def test_a_discarded_mode_returns_with_the_link(rig):
    a, _ = await offline_pair(rig)
    await a.change("g", mode=0o600)
    assert not (await discard(a.venus, b"g")).is_exact
    await come_back(a)
    assert (await a.stat("g")).mode & 0o777 == 0o644


@simulated
async def test_a_change_that_a_server_may_have_applied_is_kept(rig):
    a, b = await offline_pair(rig)
    await come_back(a)
    a.set_link("up", delay_s=0.4)
    await a.write("g", b"applied")
    await until(lambda: rig.servers[0].files()["g"] == b"applied")
    await go_offline(a)
    await a.write("g", b"never sent")
    result = await discard(a.venus, b"g")
    assert [each.state for each in result.changes + result.kept] == ["waiting", "unconfirmed"]
    assert await a.read("g") == b"applied"
    await agree([a, b], START | {"g": b"applied"})


@simulated
async def test_a_change_that_may_have_been_sent_goes_only_on_the_word_of_every_server(rig):
    (a,) = await laptops(rig, 1, servers=2)
    await a.mkdir("d")
    await a.sync()
    await go_offline(a)
    await a.write("d/f", b"refused")
    other = await rig.client("laptop-9", rig.servers[0])
    await other.set_acl("d", Grant("user-1", READ | LOOKUP))
    a.set_link("up")
    await asyncio.sleep(60)
    await a.restart(power_cut=True)
    await rig.servers[1].stop()
    await asyncio.sleep(60)
    assert [each.path for each in (await discard(a.venus, b"d")).kept] == [b"d/f"]
    await rig.servers[1].start()
    await a.venus.sync()
    assert (await discard(a.venus, b"d")).kept == []
    assert await a.tree() == {"d": None}


@simulated
async def test_more_than_the_trash_holds_goes_only_by_force(rig):
    a, _ = await offline_pair(rig, settings=replace(SETTINGS, cache_bytes=4_000_000))
    await a.write("big", bytes(500_000))
    with pytest.raises(CommandError, match="venus export"):
        await discard(a.venus, b"big")
    assert await a.exists("big")
    await discard(a.venus, b"big", force=True)
    assert await a.tree() == START


@simulated
async def test_a_file_that_is_being_written_is_not_discarded(rig):
    a, _ = await offline_pair(rig)
    await a.write("g", b"edit")
    await a.open("g", os.O_WRONLY)
    with pytest.raises(CommandError, match="being written"):
        await discard(a.venus, b"g")
