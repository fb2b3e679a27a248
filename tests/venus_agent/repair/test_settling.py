import asyncio
import errno
import os
import stat

import pytest
from msgspec.structs import replace

from tests.cluster.server.rig import simulated
from tests.simulation.laptop import laptops, sync
from tests.venus_agent.repair.conflicts import (
    BASE,
    FIRST,
    MERGED,
    SECOND,
    agree,
    by_rename,
    clash,
    come_back,
    go_offline,
    in_place,
    repair,
)
from venus_agent import status
from venus_agent.history.commands import history
from venus_agent.repair.prefetch import Prefetcher

CHOICES = [
    (0, "mine", {"f.txt": FIRST}),
    (0, "theirs", {"f.txt": SECOND}),
    (0, "both", {"f.txt": FIRST, "f.laptop-2.txt": SECOND}),
    (0, "merge", {"f.txt": MERGED}),
    (1, "mine", {"f.txt": SECOND}),
    (1, "theirs", {"f.txt": FIRST}),
    (1, "both", {"f.txt": SECOND, "f.laptop-1.txt": FIRST}),
    (1, "merge", {"f.txt": MERGED}),
    (2, "laptop-2", {"f.txt": SECOND}),
    (2, "1", {"f.txt": FIRST}),
    (2, "merge", {"f.txt": MERGED}),
]
IDS = [f"laptop-{who + 1}-{keep}" for who, keep, _ in CHOICES]


@pytest.mark.parametrize("save", [in_place, by_rename])
@pytest.mark.parametrize(("who", "keep", "expected"), CHOICES, ids=IDS)
@simulated
async def test_an_offline_repair_shows_at_once_and_later_edits_build_on_it(
    rig, who, keep, expected, save
):
    machines = await laptops(rig, 3)
    laptop = machines[who]
    Prefetcher(laptop.venus)
    await clash(*machines[:2], "f.txt", save=save)
    await laptop.sync()
    await asyncio.sleep(1)
    await laptop.venus.cache.room.evict_below(1001)
    await laptop.tree()
    await go_offline(laptop)
    assert await repair(laptop, "f.txt", keep) == []
    assert (await laptop.tree(), laptop.conflicts) == (expected, [])
    await laptop.restart()
    assert (await laptop.tree(), laptop.conflicts) == (expected, [])
    edited = {path: data + path.encode() for path, data in expected.items()}
    for path, data in edited.items():
        await save(laptop, path, data)
    await agree([laptop, *machines], edited)


@pytest.mark.parametrize(("who", "keep", "expected"), CHOICES, ids=IDS)
@simulated
async def test_a_repair_reaches_every_laptop(rig, who, keep, expected):
    machines = await laptops(rig, 3)
    await clash(*machines[:2], "f.txt")
    await machines[2].sync()
    assert await repair(machines[who], "f.txt", keep) == []
    await agree([machines[who], *machines], expected)


@pytest.mark.parametrize("save", [in_place, by_rename])
@pytest.mark.parametrize(
    ("keep", "result"),
    [("mine", SECOND + b"more\n"), ("merge", MERGED + b"more\n"), ("theirs", FIRST)],
)
@simulated
async def test_mine_includes_unsent_edits(rig, save, keep, result):
    a, b = await laptops(rig, 2)
    Prefetcher(b.venus)
    await clash(a, b, "f")
    await go_offline(b)
    await save(b, "f", SECOND + b"more\n")
    await asyncio.sleep(1)
    if keep != "mine":
        b.set_link("up")
        await b.venus.servers.probe()
    assert await repair(b, "f", keep) == []
    await agree([b, a], {"f": result})


@simulated
async def test_a_version_that_changed_meanwhile_stays_in_conflict(rig):
    a, b = await laptops(rig, 2)
    await clash(a, b, "f")
    await go_offline(b)
    await repair(b, "f", "mine")
    await a.write("f", b"never seen by the repairer")
    await a.sync()
    await come_back(b, a)
    assert a.conflicts == b.conflicts == [("content", "f")]
    assert (await a.read("f"), await b.read("f")) == (b"never seen by the repairer", SECOND)


@pytest.mark.parametrize("order", [1, -1])
@simulated
async def test_opposing_repairs_reopen_the_conflict(rig, order):
    a, b = await laptops(rig, 2)
    await clash(a, b, "f")
    await go_offline(a, b)
    for laptop in a, b:
        await repair(laptop, "f", "mine")
    for laptop in (a, b)[::order]:
        await come_back(laptop)
    await sync(a, b)
    assert a.conflicts == b.conflicts == [("content", "f")]
    assert (await a.read("f"), await b.read("f")) == (FIRST, SECOND)


@simulated
async def test_a_dropped_version_is_in_the_history(rig):
    a, b = await laptops(rig, 2)
    await clash(a, b, "f", second=b"dropped!")
    await repair(a, "f", "mine")
    sizes = [version.size for version in (await history(a.venus, b"f")).versions]
    assert sorted(sizes) == [len(b"dropped!"), len(BASE)]


@simulated
async def test_what_cannot_be_settled_is_left_with_the_reason(rig):
    a, b, c = await laptops(rig, 3)
    await clash(a, b, "text", first=b"x\n", second=b"y\n")
    await clash(a, b, "binary", first=b"\0x")
    await c.sync()
    binary, text = await repair(a, "", "merge")
    assert "binary" in binary and "clash in 1 place" in text
    assert "1 (laptop-1), 2 (laptop-2)" in (await repair(c, "text", "mine"))[0]
    assert "none of its versions" in (await repair(c, "text", "3"))[0]
    file = await a.open("text", os.O_WRONLY)
    await file.write(b"half")
    assert "still writing" in (await repair(a, "text", "theirs"))[0]
    await go_offline(c)
    assert "not cached" in (await repair(c, "binary", "merge"))[0]
    for laptop in a, c:
        assert (len(laptop.conflicts), laptop.root.local.log.unacknowledged_count) == (2, 0)


@pytest.mark.parametrize("who", [0, 1])
@simulated
async def test_a_directory_with_files_is_never_dropped(rig, who):
    machines = a, b = await laptops(rig, 2)
    await go_offline(b)
    await a.write("x", b"file")
    await b.mkdir("x")
    await b.write("x/inside", b"data")
    await a.sync()
    await come_back(b, a)
    assert await repair(machines[who], "x", "laptop-1") == []
    expected = {"x": b"file", "x.laptop-2": None, "x.laptop-2/inside": b"data"}
    assert await machines[who].listdir() == ["x", "x.laptop-2"]
    await agree([machines[who], a, b], expected)


@simulated
async def test_settling_a_report_keeps_the_data(rig):
    a, b = await laptops(rig, 2)
    await a.write("f", BASE)
    await sync(a, b)
    await go_offline(b)
    await b.write("f", SECOND)
    await a.unlink("f")
    await a.sync()
    await come_back(b, a)
    assert a.conflicts == [("remove", "f")]
    assert await repair(a, "f", "mine") == []
    await agree([a, b], {"f": SECOND})


@pytest.mark.parametrize(
    ("keep", "expected"),
    [
        ("theirs", {"db": FIRST, "db-wal": b"first's"}),
        ("mine", {"db": SECOND, "db-wal": b"second's"}),
    ],
)
@simulated
async def test_a_journal_never_shows_beside_another_version_of_its_database(rig, keep, expected):
    a, b = await laptops(rig, 2)
    Prefetcher(b.venus)
    await clash(a, b, "db")
    await a.write("db-wal", b"first's")
    await b.write("db-wal", b"second's")
    await sync(a, b)
    assert "settle the database" in (await repair(b, "db-wal", keep))[0]
    await asyncio.sleep(1)
    await go_offline(b)
    assert await repair(b, "", keep) == []
    assert (await b.tree()).items() <= expected.items()
    assert b.conflicts == []
    await agree([b, a], expected)


@pytest.mark.parametrize("name", [b"\xff\xfe.txt", b"a\nb", b"<script>", b"n" * 251 + b".txt"])
@simulated
async def test_any_name_comes_through_a_conflict_unchanged(rig, name):
    a, b = await laptops(rig, 2)
    await clash(a, b, name)
    assert [each.path for each in status.conflicts(b.venus, b"/m")] == [b"/m/" + name]
    assert await repair(b, name, "both") == []
    await sync(b, a)
    (aside,) = {os.fsencode(each) for each in await a.listdir()} - {name}
    assert (await a.read(name), await a.read(aside)) == (SECOND, FIRST)
    assert b".laptop-1" in aside and a.conflicts == []


@simulated
async def test_a_thousand_conflicts_are_settled_at_once_while_their_author_is_away(rig):
    a, b = await laptops(rig, 2)
    await a.mkdir("d")
    paths = [f"d/{number}" for number in range(1000)]
    await clash(a, b, *paths, "outside")
    await a.stop()
    listed = status.conflicts(b.venus, b"")
    authors = {tuple((v.user, v.device, bool(v.time)) for v in each.versions) for each in listed}
    assert len(listed) == 1001
    assert authors == {(("user-1", "laptop-1", True), ("user-1", "laptop-2", True))}
    assert await repair(b, "d", "merge") == []
    await b.sync()
    assert b.conflicts == [("content", "outside")]
    assert rig.servers[0].files().items() >= dict.fromkeys(paths, MERGED).items()


async def set_blocking(rig, blocks):
    (volume,) = rig.configuration.volumes
    location = replace(volume.location, blocks_conflicts=blocks)
    await rig.configure(volumes=(replace(volume, location=location),))
    await asyncio.sleep(1)


@simulated
async def test_under_the_policy_block_a_conflict_is_a_dangling_link_until_repaired(rig):
    a, b = await laptops(rig, 2)
    await set_blocking(rig, True)
    await clash(a, b, "f")
    for laptop in a, b:
        assert stat.S_ISLNK((await laptop.stat("f")).mode)
        assert (await laptop.readlink("f")).startswith(b"@conflict/")
    for change in a.unlink("f"), a.rename("f", "g"), by_rename(b, "f", b"lost?"):
        with pytest.raises(OSError) as raised:
            await change
        assert raised.value.errno == errno.EBUSY
    await b.unlink("saving")
    await repair(b, "f", "mine")
    await agree([b, a], {"f": SECOND})


@simulated
async def test_a_change_of_policy_applies_to_present_conflicts(rig):
    a, b = await laptops(rig, 2)
    await clash(a, b, "f")
    assert await a.read("f") == FIRST
    await set_blocking(rig, True)
    assert stat.S_ISLNK((await a.stat("f")).mode)
    await set_blocking(rig, False)
    assert await a.read("f") == FIRST
