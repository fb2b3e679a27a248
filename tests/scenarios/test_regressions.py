"""Faults that the simulator or a review found, each in the fewest steps."""

import asyncio
import os
import random

import pytest

from cluster.volume import keys
from cluster.volume.ids import ROOT
from cluster.volume.objects import Place
from tests.cluster.server.rig import simulated
from tests.scenarios.acts import batches_sent, come_to_rest, meet_offline, renamed_over, share
from tests.simulation.laptop import Laptop, laptops, sync
from venus_agent.cml.log import Stage
from venus_agent.hoard.entries import MAX_PRIORITY
from venus_agent.remote.preferences import Mode
from venus_agent.sending import send_subtree


async def _remove(laptop, path, data):
    await laptop.unlink(path)


@pytest.mark.parametrize("end", [renamed_over, _remove])
@simulated
async def test_a_version_that_an_open_file_hides_is_not_ended_unseen(rig, end):
    a, b = await laptops(rig, 2)
    await share({"f": b"base"}, a, b)
    held = await a.open("f", os.O_RDWR)
    await b.write("f", b"unseen")
    await sync(b, a)
    assert await a.read("f") == b"base"
    await end(a, "f", b"mine")
    await held.close()
    await come_to_rest(rig, a, b)
    assert await b.read("f") == b"unseen"
    assert [path for _, path in a.conflicts] == ["f"]


@simulated
async def test_a_checkpoint_that_meets_a_full_disk_loses_nothing(rig, expect_warning):
    expect_warning("Errno 28")
    (a,) = await laptops(rig, 1)
    a.set_link("down")
    files = {f"f{n}": random.Random(n).randbytes(100_000) for n in range(4)}
    for path, data in files.items():
        await a.write(path, data)
    a.disk.remove("ballast")
    a.disk.capacity_bytes = a.disk.used_bytes()
    await asyncio.sleep(5)
    assert await a.tree() == files
    a.disk.capacity_bytes = None
    await a.restart()
    await come_to_rest(rig, a)
    assert rig.servers[0].files() == files


@pytest.mark.parametrize("again", ["chmod", "write", "save"])
@simulated
async def test_a_save_keeps_its_place_before_an_edit_under_the_old_files_other_name(rig, again):
    (a,) = await laptops(rig, 1)
    await a.write("f", b"base")
    await a.link("f", "g")
    await a.sync()
    a.set_link("down")
    await renamed_over(a, "f", b"saved")
    await a.write("g", b"edited")
    if again == "chmod":
        await a.change("f", mode=0o600)
    else:
        await (a.write("f", b"again") if again == "write" else renamed_over(a, "f", b"again"))
    expected = await a.tree()
    await come_to_rest(rig, a)
    assert (rig.servers[0].files(), a.conflicts) == (expected, [])


@simulated
async def test_a_replay_that_changes_only_a_rival_reaches_the_conflict_list(rig):
    a, b, c = await laptops(rig, 3, servers=2)
    first, second = rig.servers
    await share({"f": b"base"}, a, b, c)
    for laptop in (b, c):
        laptop.set_link("down")
        await laptop.write("f", laptop.name.encode())
    await a.write("f", b"first")
    await a.sync()
    b.set_link("up")
    await sync(b, a)
    rig.partition([first, a, c], [second, b])
    await b.write("f", b"edited apart")
    await b.sync()
    await (await rig.control(first)).offer(clock=1000)
    c.set_link("up")
    await sync(c, a)
    await come_to_rest(rig, a, b, c)
    (conflict,) = a.root.local.conflicts.all()
    kept = [first.content(version.content) for version in conflict.versions]
    assert kept == [b"first", b"edited apart", b"laptop-3"]


@simulated
async def test_news_that_a_full_disk_cannot_take_is_asked_for_at_a_calm_pace(rig, expect_warning):
    expect_warning("Errno 28")
    a, b = await laptops(rig, 2)
    a.disk.remove("ballast")
    a.disk.capacity_bytes = a.disk.used_bytes()
    await b.write("f", b"news")
    await asyncio.sleep(5)
    assert 0 < a.venus.cache.database.resets < 20
    a.disk.capacity_bytes = None
    await come_to_rest(rig, a, b)
    assert await a.tree() == {"f": b"news"}


@simulated
async def test_a_rename_is_not_folded_into_a_record_that_a_clone_may_send(rig):
    (a,) = await laptops(rig, 1)
    a.set_link("down")
    await a.write("f", b"unsent in both")
    await a.stop()
    twin = Laptop(rig, "twin")
    twin.identity, twin.disk = a.identity, a.disk.clone()
    a.start()
    await a.rename("f", "g")
    twin.start()
    await twin.sync()
    await come_to_rest(rig, a, twin)
    assert await twin.tree() == {"g": b"unsent in both"}


@simulated
async def test_a_save_through_a_removed_file_does_not_cancel_one_that_it_never_saw(rig):
    a, b, c = await laptops(rig, 3)
    await share({"f": b"base"}, a, b, c)
    held = await a.open("f", os.O_RDWR)
    await held.write(b"held")
    c.set_link("down")
    await c.write("f", b"revived")
    await b.unlink("f")
    await sync(b, a)
    c.set_link("up")
    await sync(c, a)
    a.set_link("down")
    await a.write("f", b"saved meanwhile")
    await held.close()
    await come_to_rest(rig, a, b, c)
    (conflict,) = a.root.local.conflicts.all()
    kept = {rig.servers[0].content(version.content) for version in conflict.versions}
    assert kept == {b"saved meanwhile", b"held"}


@simulated
async def test_a_vacated_name_never_cites_a_version_that_was_cancelled(rig):
    (a,) = await laptops(rig, 1)
    await share({"f": b"base"}, a)
    a.set_link("down")
    await a.rename("f", "g")
    await a.write("g", b"cancelled")
    await renamed_over(a, "g", b"saved")
    await a.write("f", b"new")
    sent = batches_sent(a)
    await come_to_rest(rig, a)
    assert not any(batch.refusal for batch in sent)
    assert (rig.servers[0].files(), a.conflicts) == ({"f": b"new", "g": b"saved"}, [])


@pytest.mark.parametrize(
    ("moved_to", "tree"),
    [("moved", {"kept": b"old", "moved": b"new"}), ("kept", {"kept": b"old", "log": b"new"})],
)
@simulated
async def test_a_file_put_aside_outlives_a_rename_by_someone_else(rig, moved_to, tree):
    a, b = await laptops(rig, 2)
    await share({"log": b"old"}, a, b)

    async def rotate(laptop):
        await laptop.rename("log", "kept")
        await laptop.write("log", b"new")

    await meet_offline(rig, (b, lambda laptop: laptop.rename("log", moved_to)), (a, rotate))
    assert await a.tree() == await b.tree() == tree


def _fill_disk(laptop):
    laptop.disk.remove("ballast")
    laptop.disk.capacity_bytes = laptop.disk.used_bytes()


@simulated
async def test_venus_starts_on_a_full_disk_and_still_counts_its_log_as_sent(rig, expect_warning):
    expect_warning("Errno 28", required=False)
    (a,) = await laptops(rig, 1)
    await share({"f": b"sent"}, a)
    a.venus.servers.preferences.set_mode(Mode.METERED, None)
    await a.write("g", b"perhaps sent", fsync=True)
    await a.crash()
    _fill_disk(a)
    a.start()
    assert [pending.stage for pending in a.root.local.log.unacknowledged()] == [Stage.FROZEN]
    assert await a.tree() == {"f": b"sent", "g": b"perhaps sent"}
    a.disk.capacity_bytes = None
    await a.stop()
    a.start()
    assert [pending.stage for pending in a.root.local.log.unacknowledged()] == [Stage.FROZEN]


@simulated
async def test_an_urgent_break_that_meets_a_full_disk_is_no_error(rig, expect_warning):
    expect_warning("^WARNING.*Errno 28")
    a, b = await laptops(rig, 2)
    b.venus.servers.preferences.set_mode(Mode.STRONG, None)
    _fill_disk(a)
    await b.write("f", b"news")
    await asyncio.sleep(5)
    a.disk.capacity_bytes = None
    await come_to_rest(rig, a, b)
    assert await a.tree() == {"f": b"news"}


@simulated
async def test_a_file_caught_in_mid_write_and_then_removed_elsewhere_is_kept(rig):
    a, b = await laptops(rig, 2)
    await share({"f": b"base"}, a, b)
    await (await a.open("f", os.O_RDWR)).write(b"half", 0)
    await a.restart()
    await b.unlink("f")
    await sync(b, a)
    await sync(a, b)
    assert (await b.tree(), b.conflicts) == ({"f": b"half"}, [("remove", "f")])


@pytest.mark.parametrize("is_edited", [False, True])
@simulated
async def test_a_lost_directory_is_offered_with_just_what_the_cache_holds(
    rig, expect_warning, is_edited
):
    expect_warning("the servers have lost changes")
    a, b = await laptops(rig, 2)
    backup = rig.servers[0].disk.clone()
    await share({"f": b"base", "d": None}, b)
    await a.sync()
    if is_edited:
        a.venus.servers.preferences.set_mode(Mode.METERED, None)
        await a.write("f", b"unsent")
    await b.rename("f", "d/g")
    await b.sync()
    await b.stop()
    await asyncio.sleep(1)
    assert await a.listdir("d") == ["g"]
    await rig.servers[0].restart_on(backup)
    await asyncio.sleep(20)
    await sync(a)
    await come_to_rest(rig, a)
    assert await a.tree() == {"d": None} | ({"d/g": b"unsent"} if is_edited else {})


@simulated
async def test_a_file_put_aside_and_moved_back_by_someone_else_outlives_its_successor(rig):
    a, b = await laptops(rig, 2)
    await share({"f": b"old"}, a, b)
    await a.rename("f", "kept")
    await sync(a, b)
    a.set_link("down")
    await a.write("f", b"new")
    await b.rename("kept", "f")
    await b.sync()
    await come_to_rest(rig, a, b)
    assert (await a.tree(), await b.tree()) == ({"f": b"new"}, {"f": b"old"})
    assert a.conflicts == [("content", "f")]


@simulated
async def test_a_directory_whose_changes_went_out_of_order_is_inspected(rig):
    (a,) = await laptops(rig, 1)
    a.venus.servers.preferences.set_mode(Mode.METERED, None)
    await a.write("first", b"sent last")
    await a.mkdir("second")
    await send_subtree(a.venus, b"second")
    await a.sync()
    assert a.root.tree.object(ROOT) == rig.servers[0].replica.state.object(ROOT)


@pytest.mark.parametrize(("removed", "left"), ["fg", "gf"])
@simulated
async def test_an_unsent_edit_outlives_one_name_once_another_laptop_added_one(rig, removed, left):
    a, b = await laptops(rig, 2)
    await share({"f": b"base"}, a, b)
    a.venus.servers.preferences.set_mode(Mode.METERED, None)
    await a.write("f", b"edited")
    await b.link("f", "g")
    await asyncio.sleep(1)
    await a.unlink(removed)
    assert await a.tree() == {left: b"edited"}
    await sync(a, b)
    assert await b.tree() == {left: b"edited"}


@simulated
async def test_a_recovered_new_file_is_not_confused_with_the_one_that_a_server_has(rig):
    (a,) = await laptops(rig, 1)
    file = await a.open("f.tmp", os.O_RDWR | os.O_CREAT)
    await file.write(b"half")
    twin = Laptop(rig, "twin")
    twin.identity, twin.disk = a.identity, a.disk.clone()
    await file.write(b"whole")
    await file.close()
    await a.rename("f.tmp", "f")
    await a.sync()
    twin.start()
    await twin.sync()
    assert await twin.tree() == {"f": b"whole", "f.tmp": b"half"}
    await twin.write("f.tmp", b"saved again")
    await come_to_rest(rig, a, twin)
    assert await a.tree() == {"f": b"whole", "f.tmp": b"saved again"}


@simulated
async def test_an_edit_of_a_file_under_its_new_name_stays_there_when_the_old_is_reused(rig):
    a, b = await laptops(rig, 2)
    await share({"log": b"old"}, a, b)
    await a.rename("log", "kept")
    await sync(a, b)
    a.set_link("down")
    await a.write("log", b"new")
    await b.write("kept", b"annotated")
    await b.sync()
    await come_to_rest(rig, a, b)
    assert (await a.tree(), a.conflicts) == ({"log": b"new", "kept": b"annotated"}, [])


@simulated
async def test_an_atlas_that_meets_a_full_disk_is_used_and_saved_later(rig, expect_warning):
    expect_warning("^WARNING.*Errno 28", required=False)
    (a,) = await laptops(rig, 1)
    await asyncio.sleep(5)
    _fill_disk(a)
    await rig.configure()
    await asyncio.sleep(1)
    assert a.venus.servers.atlas.number == rig.configuration.number
    a.disk.capacity_bytes = None
    await asyncio.sleep(60)
    a.set_link("down")
    await a.restart()
    assert a.venus.servers.atlas.number == rig.configuration.number


@simulated
async def test_removing_a_file_that_is_being_made_uncovers_another_laptops(rig):
    a, b = await laptops(rig, 2)
    held = await a.open("f", os.O_RDWR | os.O_CREAT)
    await b.write("f", b"theirs")
    await sync(b, a)
    await a.unlink("f")
    await held.close()
    assert await a.tree() == {"f": b"theirs"}


@simulated
async def test_a_save_changes_only_the_row_that_its_record_holds(rig):
    (a,) = await laptops(rig, 1)
    await share({"f": b"same", "twin": b"same"}, a)
    a.set_link("down")
    held = await a.open("f", os.O_RDWR)
    tree, place = a.root.tree, Place(ROOT, b"f")
    twin = tree.entry(Place(ROOT, b"twin"))
    with tree.announcing():  # as when a server has moved this laptop's version to a rival's fid
        tree.put_entry(place, twin)
    await held.write(b"mine")
    await held.close()
    assert await a.tree() == {"f": b"mine", "twin": b"same"}


@simulated
async def test_a_lost_directory_that_another_laptop_brings_back_keeps_no_lost_name(
    rig, expect_warning
):
    expect_warning("the servers have lost changes")
    a, b = await laptops(rig, 2)
    backup = rig.servers[0].disk.clone()
    await share({"d": None, "d/f": b"only on the server"}, b)
    await b.venus.cache.checkpoint()
    await b.venus.cache.room.evict_below(MAX_PRIORITY + 1)
    await a.sync()
    assert await a.listdir("d") == ["f"]
    await rig.servers[0].restart_on(backup)
    await a.venus.servers.probe()
    await a.root.coherence.refresh()
    a.set_link("down")
    await b.sync()
    await come_to_rest(rig, a, b)
    assert await a.tree() == await b.tree() == {"d": None}


@simulated
async def test_chunks_rewritten_after_a_power_cut_need_no_more_room(rig, expect_warning):
    expect_warning("^WARNING.*Errno 28")
    (a,) = await laptops(rig, 1)
    a.set_link("down")
    await a.venus.cache.checkpoint()
    data = random.Random(1).randbytes(3000)
    await a.write("f", data)
    await a.crash()
    for name in a.disk.list("packs"):
        a.disk.open(f"packs/{name}").write(0, bytes(100))  # the journal reached the disk first
    a.start()
    _fill_disk(a)
    await asyncio.sleep(10)
    assert a.venus.cache.database.resets
    assert await a.read("f") == data
    a.disk.capacity_bytes = None


@simulated
async def test_a_file_in_doubt_outlives_one_name_once_another_laptop_added_one(rig):
    a, b = await laptops(rig, 2)
    await share({"f": b"base"}, a, b)
    key = keys.object_key(a.root.tree.entry(Place(ROOT, b"f")).fid)
    with a.venus.cache.database:
        a.root.local.doubts.add(key)
    a.root.inspector.behind[key] = None  # so that no inspection settles it
    await b.link("f", "g")
    await asyncio.sleep(0.5)
    assert key in a.root.local.doubts
    a.set_link("down")
    await a.unlink("f")
    assert await a.tree() == {"g": b"base"}
