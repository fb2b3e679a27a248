import asyncio
from dataclasses import replace

import pytest

from tests.cluster.server.rig import simulated
from tests.simulation.laptop import SETTINGS, laptops, sync
from tests.venus_agent.repair.conflicts import agree, by_rename, go_offline, in_place
from venus_agent.control.messages.history import ChangeAcl, Line, Restore
from venus_agent.errors import CommandError
from venus_agent.history.commands import history
from venus_agent.history.restore import restore
from venus_agent.rights import access_list

TREE = {
    "d": None,
    "d/empty": None,
    "d/f": b"f",
    "d/link": ("link", b"f"),
    "d/sub": None,
    "d/sub/g": b"g",
}


async def build(laptop, tree=TREE):
    for path, value in tree.items():
        if value is None:
            await laptop.mkdir(path)
        elif isinstance(value, tuple):
            await laptop.symlink(value[1], path)
        else:
            await laptop.write(path, value)


async def bring_back(laptop, path, **options):
    result = await restore(laptop.venus, Restore(path, **options))
    assert result.problems == []
    return result


@pytest.mark.parametrize("save", [in_place, by_rename])
@simulated
async def test_any_laptop_lists_and_restores_earlier_versions(rig, save):
    a, b = await laptops(rig, 2)
    for data in b"1", b"22", b"333":
        await save(a, "f", data)
        await sync(a, b)
    versions = (await history(b.venus, b"f")).versions
    assert [(v.size, v.fate, v.device) for v in versions] == [
        (2, "replaced", "laptop-1"),
        (1, "replaced", "laptop-1"),
    ]
    await bring_back(b, b"f", version=versions[1].id, to=b"copy")
    await bring_back(b, b"f")
    await agree([b, a], {"f": b"22", "copy": b"1"})
    await bring_back(a, b"f")
    await agree([a, b], {"f": b"333", "copy": b"1"})


@simulated
async def test_an_unsent_version_that_a_restore_replaces_stays_recoverable(rig):
    a, b = await laptops(rig, 2)
    await a.write("f", b"sent")
    await a.sync()
    await go_offline(a)
    await a.write("f", b"unsent")
    for expected in b"sent", b"unsent", b"sent", b"unsent":
        await bring_back(a, b"f")
        assert await a.read("f") == expected
    await agree([a, b], {"f": b"unsent"})


@pytest.mark.parametrize("path", [b"d", b""])
@simulated
async def test_another_laptop_restores_a_removed_tree_as_it_was(rig, path):
    a, b = await laptops(rig, 2)
    await build(a)
    await a.link("d/f", "d/twin")
    await a.change("d/f", mode=0o750, mtime_ns=12345)
    await a.setxattr("d/f", b"user.tag", b"x")
    private = await access_list(a.venus, ChangeAcl(b"d/sub", [Line("user-1", "all")], clear=True))
    await a.remove_tree("d")
    await sync(a, b)
    await bring_back(b, path)
    await agree([b, a], TREE | {"d/twin": b"f"})
    found = await a.stat("d/f")
    assert (found.mode & 0o777, found.mtime_ns, found.nlink) == (0o750, 12345, 2)
    assert await a.xattrs("d/f") == {b"user.tag": b"x"}
    assert await access_list(a.venus, ChangeAcl(b"d/sub/g")) == private


@simulated
async def test_one_file_returns_with_the_folders_above_it(rig):
    a, b = await laptops(rig, 2)
    await build(a)
    await a.sync()
    await a.remove_tree("d")
    await sync(a, b)
    listed = (await history(b.venus, b"d/sub")).versions
    assert {(v.path, v.fate) for v in listed} == {(b"d/sub", "removed"), (b"d/sub/g", "removed")}
    await bring_back(b, b"d/sub/g")
    await agree([b, a], {"d": None, "d/sub": None, "d/sub/g": b"g"})


@simulated
async def test_only_the_last_occasion_returns_and_nothing_is_overwritten(rig):
    (a,) = await laptops(rig, 1)
    await build(a, TREE | {"d/junk": b"junk"})
    await a.sync()
    await a.unlink("d/junk")
    await asyncio.sleep(600)
    await a.remove_tree("d")
    await a.sync()
    await build(a, {"d": None, "d/f": b"newer"})
    assert (await bring_back(a, b"d")).older == 1
    assert await a.tree() == TREE | {"d/f": b"newer"}
    await bring_back(a, b"d", everything=True)
    assert await a.read("d/junk") == b"junk"
    with pytest.raises(CommandError, match="nothing was removed"):
        await bring_back(a, b"d")


@simulated
async def test_an_offline_removal_is_taken_back_with_unsent_edits_and_files(rig):
    a, b = await laptops(rig, 2)
    await build(a)
    await sync(a, b)
    inode = (await b.stat("d/sub/g")).inode
    await go_offline(a)
    unsent = {"d/f": b"edited", "d/new": None, "d/new/h": b"never sent"}
    await build(a, unsent)
    await a.remove_tree("d")
    await a.restart()
    assert not (await bring_back(a, b"d")).is_complete
    assert await a.tree() == TREE | unsent
    await agree([a, b], TREE | unsent)
    assert (await b.stat("d/sub/g")).inode == inode


@simulated
async def test_what_cannot_be_restored_is_named_with_the_cause(rig):
    (a,) = await laptops(rig, 1)
    await a.write("f", b"old")
    await a.sync()
    for request, cause in [
        (Restore(b"f"), "no earlier version"),
        (Restore(b"typo/x"), "no earlier version"),
        (Restore(b"f", version="abc"), "has no version abc"),
    ]:
        with pytest.raises(CommandError, match=cause):
            await restore(a.venus, request)
    await go_offline(a)
    await a.write("f", b"new")
    await a.venus.cache.room.evict_below(1001)
    with pytest.raises(CommandError, match="f2 exists"):
        await a.write("f2", b"taken")
        await restore(a.venus, Restore(b"f", to=b"f2"))
    await a.restart()
    await asyncio.sleep(1)
    await a.venus.cache.room.evict_below(1001)
    (problem,) = (await restore(a.venus, Restore(b"f"))).problems
    assert "no server can be reached" in problem.message
    assert await a.read("f") == b"new"


@simulated
async def test_removed_folders_do_not_make_the_trash_grow_without_bound(rig):
    (a,) = await laptops(rig, 1, settings=replace(SETTINGS, trash_files=10))
    for _ in range(200):
        await a.mkdir("d")
        await a.rmdir("d")
    assert len(a.venus.cache.trash.all()) == 10


@pytest.mark.parametrize("is_offline", [False, True], ids=["sent", "never-sent"])
@pytest.mark.parametrize("count", [1_200, pytest.param(10_000, marks=pytest.mark.soak)])
@simulated
async def test_a_large_tree_returns_with_one_command(rig, count, is_offline):
    (a,) = await laptops(rig, 1)
    folders = {"d": None} | {f"d/{number}": None for number in range(40)}
    files = {f"d/{max(n % 300 - 260, 0)}/{n}": b"file %d" % n for n in range(count)}
    await (go_offline(a) if is_offline else a.sync())
    await build(a, folders | files)
    if not is_offline:
        await a.sync()
    await a.remove_tree("d")
    await asyncio.sleep(5)
    await a.venus.cache.room.evict_below(1001 * (not is_offline))
    assert (await bring_back(a, b"d")).count == len(folders | files)
    a.set_link("up")
    await a.sync()
    assert rig.servers[0].files() == files
