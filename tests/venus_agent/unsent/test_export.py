import asyncio
import io
import os
import random
import tarfile

import pytest

from cluster.host.database import DatabaseDamaged
from tests.cluster.server.rig import simulated
from tests.simulation.disk import sim_host
from tests.simulation.laptop import Laptop, laptops, sync
from tests.venus_agent.repair.conflicts import come_back, go_offline
from venus_agent.control.messages.history import ChangeAcl, Line
from venus_agent.errors import CommandError
from venus_agent.feed import Feed
from venus_agent.rights import access_list
from venus_agent.unsent import index
from venus_agent.unsent.archive import Archive
from venus_agent.unsent.changes import pending_changes
from venus_agent.unsent.damage import find_damage
from venus_agent.unsent.discard import discard
from venus_agent.unsent.export import exported
from venus_agent.unsent.indexer import Indexer
from venus_agent.unsent.rescue import rescued
from venus_agent.unsent.stopped import export_from

BIG = random.Random(1).randbytes(1_500_000)
ODD = b"d/\xff\n" + b"n" * 253
WORK = {
    b"d/new": None,
    b"d/new/big": BIG,
    b"d/new/link": b"-> \xfe",
    b"d/edited": b"edit",
    ODD: b"odd",
    b"d/open": b"Half",
    b"d/unborn": b"new",
}


def unpacked(items):
    """What a tar of them holds, and the paths that could not be saved."""
    archive = Archive(file := io.BytesIO())
    for item in items:
        archive.add(item)
    archive.finish()
    file.seek(0)
    with tarfile.open(fileobj=file) as tar:
        found = {
            os.fsencode(each.name): b"-> " + os.fsencode(each.linkname)
            if each.issym()
            else (each.isfile() or None) and tar.extractfile(each).read()
            for each in tar
        }
    return found, [member.path for member in archive.failed]


async def with_unsent_work(rig):
    (a,) = await laptops(rig, 1)
    indexer = Indexer(a.venus)
    await a.mkdir("old")
    for name in "edited", "open", "clean", "removed":
        await a.write(f"old/{name}", b"half")
    await a.sync()
    await go_offline(a)
    await a.write("old/edited", b"first")
    await a.write("old/short-lived", b"x")
    await a.mkdir("old/new")
    await a.write("old/new/big", BIG)
    await asyncio.sleep(10)
    await a.rename("old", "d")
    await a.write("d/edited", b"edit")
    await a.symlink(b"\xfe", "d/new/link")
    await a.write(ODD, b"odd")
    for name in "removed", "short-lived":
        await a.unlink(f"d/{name}")
    await (await a.open("d/open", os.O_WRONLY)).write(b"H")
    await (await a.open("d/unborn", os.O_WRONLY | os.O_CREAT)).write(b"new")
    await asyncio.sleep(10)
    return a, indexer


async def export_stopped(rig, laptop):
    items = []
    damage = await export_from(sim_host(laptop.disk, rig.rng), items.append)
    return damage, unpacked(items)


@simulated
async def test_an_export_holds_all_unsent_files_and_drafts_with_venus_running_or_not(rig):
    a, _ = await with_unsent_work(rig)
    assert unpacked(exported(a.venus)) == (WORK, [])
    await a.crash()
    assert await export_stopped(rig, a) == (None, (WORK, []))
    a.start()
    await come_back(a)
    assert {each.state for each in pending_changes(a.venus)} == {"writing"}


def overwrite(disk):
    for name in "cache.db", "cache.db-wal":
        file = disk.open(name)
        file.write(0, b"\x5a" * file.size())


@pytest.mark.parametrize(
    "harm",
    [overwrite, lambda disk: disk.remove("cache.db"), lambda disk: disk.remove("cache.db-wal")],
    ids=["overwritten", "removed", "rolled-back"],
)
@pytest.mark.parametrize("power_cut", [False, True])
@simulated
async def test_unsent_work_is_rescued_without_the_database(rig, harm, power_cut):
    a, _ = await with_unsent_work(rig)
    await a.crash(power_cut)
    assert find_damage(a.disk.clone()) is None
    harm(a.disk)
    damage, found = await export_stopped(rig, a)
    assert "cache.db" in damage
    assert found == (WORK, [])


@simulated
async def test_the_rescue_index_follows_chunks_that_compaction_moves(rig):
    (a,) = await laptops(rig, 1)
    Indexer(a.venus)
    await a.write("clean", BIG)
    await a.sync()
    await go_offline(a)
    await a.write("unsent", b"mine")
    await asyncio.sleep(10)
    packs = a.disk.list("packs")
    await a.venus.cache.room.evict_below(1001)
    await asyncio.sleep(10)
    assert not set(packs) & set(a.disk.list("packs"))
    assert unpacked(rescued(a.disk)) == ({b"unsent": b"mine"}, [])


@simulated
async def test_a_rescue_names_a_damaged_file_and_saves_the_others(rig):
    a, _ = await with_unsent_work(rig)
    await a.crash()
    for pack in (f"packs/{name}" for name in a.disk.list("packs")):
        if (at := a.disk.open(pack).read(0, 1 << 30).find(BIG[-100:])) >= 0:
            a.disk.corrupt(pack, at)
    others = {path: data for path, data in WORK.items() if data != BIG}
    assert unpacked(rescued(a.disk)) == (others, [b"d/new/big"])


@simulated
async def test_a_damaged_database_cannot_empty_the_rescue_index(rig):
    a, indexer = await with_unsent_work(rig)
    await a.write("last", b"just now")
    for listener in a.venus.cache.database.sql.on_damage:
        listener(DatabaseDamaged())
    log = a.root.local.log
    log.drop(list(log.unacknowledged())[:-1])
    await indexer.finish()
    assert unpacked(rescued(a.disk)) == (WORK | {b"last": b"just now"}, [])


@simulated
async def test_there_is_a_rescue_index_only_while_work_stays_unsent(rig):
    (a,) = await laptops(rig, 1)
    Indexer(a.venus)
    for number in range(40):
        await a.write("f", b"%d" % number)
        await asyncio.sleep(0.5)
    assert a.venus.cache.database.fact(index.GENERATION, int, 0) == 0
    await go_offline(a)
    await a.write("f", b"offline")
    await asyncio.sleep(10)
    assert a.disk.exists(index.NAME)
    await come_back(a)
    await asyncio.sleep(10)
    assert not a.disk.exists(index.NAME)


@simulated
async def test_work_refused_after_rights_were_withdrawn_is_kept_exported_and_discarded(rig):
    (owner,) = await laptops(rig, 1)
    await owner.mkdir("d")
    await owner.write("d/f", b"old")
    await owner.sync()
    guest = Laptop(rig, "laptop-2", "user-2")
    guest.start()
    await guest.sync()
    await guest.tree()
    events = []
    Feed(guest.venus).listeners.append(events.append)
    await go_offline(guest)
    await access_list(owner.venus, ChangeAcl(b"d", [Line("user-2", "wida", negative=True)]))
    await guest.write("d/f", b"refused")
    await guest.mkdir("d/sub")
    await guest.write("d/sub/g", b"blocked")
    await guest.write("free", b"goes")
    guest.set_link("up")
    await asyncio.sleep(200)
    assert await owner.read("free") == b"goes"
    states = {each.path: each.state for each in pending_changes(guest.venus)}
    assert states == {b"d/f": "refused", b"d/sub": "refused", b"d/sub/g": "blocked"}
    assert [event.path for event in events if event.kind == "refused"] == [b"d/f", b"d/sub"]
    saved = {b"d/f": b"refused", b"d/sub": None, b"d/sub/g": b"blocked"}
    assert unpacked(exported(guest.venus)) == (saved, [])
    with pytest.raises(CommandError, match="needs the right 'a'"):
        await access_list(guest.venus, ChangeAcl(b"d", [Line("user-2", "all")]))
    await guest.restart(power_cut=True)  # now it cannot know which of them were sent
    await asyncio.sleep(5)
    assert (await discard(guest.venus, b"d")).kept == []
    await sync(guest, owner)
    assert await guest.tree() == await owner.tree() == {"d": None, "d/f": b"old", "free": b"goes"}
