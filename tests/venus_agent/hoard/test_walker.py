import asyncio
import random
from contextlib import suppress
from dataclasses import replace

import pytest

from cluster.volume import acl
from tests.cluster.server.rig import simulated, until
from tests.simulation.disk import SimDisk
from tests.venus_agent.hoard.scene import (
    KIB,
    MIB,
    hoard,
    leave,
    mount_volume,
    noise,
    pair,
    publish,
    readable,
    walk,
)
from venus_agent.control.messages.hoard import Reason
from venus_agent.hoard.walker import Occasion
from venus_agent.paths import existing


def texts(*paths):
    return {path: path.encode() for path in paths}


@simulated
async def test_a_tree_with_a_large_file_a_volume_and_a_link_out_all_reads_offline(rig):
    a, b = await pair(rig, 8 * MIB)
    files = {"p/large": noise(1, 3 * MIB), **texts("p/src/a.c", "outside/lib/x.h", "outside/y")}
    churn = {f"other/{n}": noise(f"churn {n}", 400 * KIB) for n in range(30)}
    await publish(b, files | churn | {"p/lib": "../outside/lib", "p/y": "/coda/outside/y"})
    await mount_volume(rig, b, "p", "nested")
    hoard(a, "p", "600:d+")
    assert await walk(a) == []
    added = texts("p/nested/deep/new", "p/src/new.c", "outside/lib/new.h")
    await publish(b, added)
    assert await walk(a) == []
    for path in churn:
        await a.read(path)
    await leave(a)
    assert await readable(a, files | added) == set(files | added)
    assert a.venus.misses.all() == []


@simulated
async def test_too_small_a_cache_keeps_the_highest_priorities_and_names_the_rest(rig):
    a, b = await pair(rig, 2 * MIB)
    files = {f"{d}/{n}": noise(f"{d}{n}", 100 * KIB) for d in "hml" for n in range(10)}
    await publish(b, files | {"huge": noise(0, 3 * MIB)})
    for path, attributes in ("l", "5:d+"), ("m", "50:d+"), ("huge", "1000"):
        hoard(a, path, attributes)
    await walk(a)
    hoard(a, "h", "500:d+")
    missing = (await a.venus.walker.walk()).missing
    assert [each.priority for each in missing] == sorted(each.priority for each in missing)
    assert {each.reason for each in missing} == {Reason.NO_ROOM}
    assert f"no room for {len(missing)} hoarded files" in next(a.venus.walker.notices())
    await leave(a)
    cached = await readable(a, files)
    assert {each.path.decode() for each in missing} == set(files) - cached | {"huge"}
    counts = [sum(path.startswith(d) for path in cached) for d in "hml"]
    assert counts[0] == 10 and 5 <= counts[1] < 10 and counts[2] == 0


@simulated
async def test_each_scope_covers_what_coda_says_it_does_also_after_a_restart(rig):
    a, b = await pair(rig)
    scopes = {"itself": "", "c": "c", "cp": "c+", "d": "d", "dp": "d+"}
    old = texts(*(f"{top}/{name}" for top in scopes for name in ("old", "sub/old")))
    await publish(b, old)
    for top, scope in scopes.items():
        hoard(a, top, scope)
    assert await walk(a) == []
    await a.restart()
    new = texts(*(f"{top}/{name}" for top in scopes for name in ("new", "sub/new")))
    await publish(b, new | {"d/sub/saved": b"saved anew"})
    await b.rename("d/sub/saved", "d/sub/old")
    await b.sync()
    assert await walk(a) == []
    await leave(a)
    assert await readable(a, old | new | {"d/sub/old": b"saved anew"}) == {
        *("c/old", "cp/old", "cp/new", "d/old", "d/sub/old"),
        *("dp/old", "dp/new", "dp/sub/old", "dp/sub/new"),
    }


@simulated
async def test_symlinks_are_followed_on_the_way_but_loops_and_links_upward_are_not(rig):
    a, b = await pair(rig)
    files = texts("real/dir/f", "real/dir/g", "p/f", "q/f", "private")
    links = {"way": "real/./dir/", "p/up": "..", "p/self": "self/x", "p/q": "../q", "q/p": "../p"}
    await publish(b, files | links | {"p/local": "/etc/passwd", "p/dangling": "nothing"})
    hoard(a, "way/f")
    hoard(a, "p", "d")
    assert await walk(a) == []
    await leave(a)
    assert await readable(a, files) == {"real/dir/f", "p/f", "q/f"}


@simulated
async def test_changes_arrive_by_themselves_without_another_look_at_the_rest(rig):
    a, b = await pair(rig)
    await publish(b, texts(*(f"p/{d}/{n}" for d in range(5) for n in range(10))))
    hoard(a, "p", "d+")
    hoard(a, "later/file")
    await asyncio.sleep(5)
    assert (await a.venus.walker.verify()).absent == [b"later/file"]
    listed, entries = [], a.root.tree.entries
    a.root.tree.entries = lambda directory: listed.append(directory) or entries(directory)
    changes = {"p/1/1": b"edited", **texts("p/2/added", "p/new/f", "later/file")}
    await publish(b, changes)
    await asyncio.sleep(3)
    assert len(listed) == 1
    await leave(a)
    assert await readable(a, changes) == set(changes)
    assert (await a.venus.walker.verify()).missing == []


@simulated
async def test_files_made_here_are_hoarded_like_any_other(rig):
    a, b = await pair(rig, 2 * MIB)
    churn = {f"other/{n}": noise(n, 200 * KIB) for n in range(15)}
    await publish(b, churn | texts("p/f"))
    hoard(a, "p", "d+")
    await walk(a)
    mine = {"p/new/mine": noise("mine", 100 * KIB)}
    await publish(a, mine)
    await asyncio.sleep(2)
    for path in churn:
        await a.read(path)
    await leave(a)
    assert await readable(a, mine) == set(mine)


@simulated
async def test_what_is_hoarded_offline_is_reported_and_then_fetched_with_the_link(rig):
    a, b = await pair(rig)
    files = texts("p/sub/f", "top")
    await publish(b, files)
    await a.listdir()
    await leave(a)
    hoard(a, "p", "20:d")
    hoard(a, "top")
    missing = (await a.venus.walker.walk()).missing
    assert [(m.path, m.priority, m.size_bytes, m.reason) for m in missing] == [
        (b"top", 10, 3, Reason.OFFLINE),
        (b"p", 20, None, Reason.OFFLINE),
    ]
    assert a.venus.misses.all() == []
    a.set_link("up")
    await a.sync()
    await asyncio.sleep(3)
    await leave(a)
    assert await readable(a, files) == set(files)


@simulated
async def test_when_switched_off_only_a_walk_on_demand_fetches(rig):
    a, b = await pair(rig)
    await publish(b, texts("f"))
    await a.listdir()
    a.venus.hoard.set_automatic(False)
    hoard(a, "f")
    await asyncio.sleep(700)
    assert [each.reason for each in (await a.venus.walker.verify()).missing] == [Reason.NOT_YET]
    assert await walk(a) == []


@simulated
async def test_on_a_weak_link_a_change_waits_for_the_timer(rig):
    a, b = await pair(rig)
    hoard(a, "", "d+")
    a.set_link("up", rate_bps=100_000)
    await a.write("measures the link", noise(1, 200 * KIB))
    await a.sync()
    await publish(b, texts("f"))
    await asyncio.sleep(60)
    assert len((await a.venus.walker.verify()).missing) == 1
    await asyncio.sleep(600)
    assert (await a.venus.walker.verify()).missing == []


@simulated
async def test_an_advisor_can_put_large_fetches_off(rig):
    a, b = await pair(rig)
    await publish(b, {"small": b"text", "large": noise(1, 100 * KIB)})
    occasions = []

    async def only_small(files, occasion):
        occasions.append(occasion)
        return [file for file in files if file.size_bytes < KIB]

    a.venus.walker.advisor = only_small
    hoard(a, "", "c+")
    missing = (await a.venus.walker.walk()).missing
    assert [(each.path, each.reason) for each in missing] == [(b"large", Reason.DEFERRED)]
    assert occasions == [Occasion.DEMAND]


@simulated
async def test_a_file_that_may_not_be_read_fails_the_walk(rig):
    a, b = await pair(rig)
    await publish(b, texts("secret/f", "open/f"))
    _, _, secret = await existing(b.venus.volumes, b"secret")
    b.root.recorder.set_acl(secret, (acl.Grant(acl.ANY_USER, acl.LOOKUP),), clear=True)
    await b.sync()
    hoard(a, "", "d+")
    missing = (await a.venus.walker.walk()).missing
    assert [(each.path, each.reason) for each in missing] == [(b"secret/f", Reason.FORBIDDEN)]


@simulated
async def test_losing_the_link_in_mid_walk_ends_it_with_a_report(rig):
    a, b = await pair(rig, 16 * MIB)
    await publish(b, {f"p/{n}": noise(n, 200 * KIB) for n in range(10)})
    a.set_link("up", rate_bps=4e6)
    hoard(a, "p", "d+")
    walking = asyncio.create_task(a.venus.walker.walk())
    await until(lambda: a.root.fetcher.fetched_bytes > 500 * KIB)
    a.set_link("down")
    missing = (await walking).missing
    assert 0 < len(missing) < 10 and {each.reason for each in missing} == {Reason.OFFLINE}


@simulated
async def test_no_removal_is_sent_whatever_is_done_to_hoard_and_cache(rig):
    a, b = await pair(rig, 16 * MIB)
    files = {f"p/{n % 4}/{n}": noise(n, 150 * KIB) for n in range(20)}
    await publish(b, files)
    (server,) = rig.servers
    digest = server.replica.header.digest
    a.set_link("up", rate_bps=4e6)
    hoard(a, "p", "d+")
    walking = asyncio.create_task(a.venus.walker.walk())
    await until(lambda: a.root.fetcher.fetched_bytes > 2 * MIB)
    walking.cancel()
    a.venus.hoard.edit(clear=True)
    await a.sync()
    await a.stop()
    a.settings = replace(a.settings, cache_bytes=MIB, cache_objects=2)
    a.start()
    await until(lambda: a.venus.cache.room.used_bytes <= MIB)
    await a.sync()
    await a.stop()
    a.disk = SimDisk(rig.rng)
    a.start()
    await a.sync()
    assert server.replica.header.digest == digest
    assert await readable(a, files) == set(files)


async def change_at_random(laptop, rng):
    tree = await laptop.tree()
    folders = [path for path, value in tree.items() if value is None]
    old = rng.choice([path for path in tree if "/" in path] or ["in/a"])
    new = f"{rng.choice(folders)}/{rng.choice('abcd')}"
    with suppress(OSError):
        match rng.randrange(8):
            case 0 | 1:
                await laptop.mkdir(new)
            case 2 | 3:
                await laptop.write(rng.choice([old, new, new]), rng.randbytes(20))
            case 4 | 5 if not new.startswith(old):
                await laptop.rename(old, new)
            case 6 if tree.get(old):
                await laptop.link(old, new)
            case 7 if tree.get(old):
                await laptop.unlink(old)


@pytest.mark.parametrize("seed", range(3))
@simulated
async def test_following_changes_alone_keeps_the_hoard_whole(rig, seed):
    rng = random.Random(seed)
    a, b = await pair(rig, hoard_walk_s=1e6)
    await publish(b, texts("in/a", "out/a"))
    hoard(a, "in", "d+")
    await walk(a)
    for _ in range(80):
        await change_at_random(b, rng)
        await asyncio.sleep(rng.choice([0, 0, 0.3, 1]))
        if rng.random() < 0.1:
            a.set_link(rng.choice(["up", "up", "down"]), delay_s=rng.choice([0, 0.05]))
    a.set_link("up")
    await b.sync()
    await a.sync()
    await asyncio.sleep(5)
    await a.venus.cache.room.evict_below(1)
    await leave(a)
    assert await a.tree("in") == await b.tree("in")
