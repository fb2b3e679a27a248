import asyncio
import errno

from tests.cluster.server.rig import simulated, until
from tests.venus_agent.hoard.scene import (
    KIB,
    MIB,
    errno_of,
    hoard,
    leave,
    noise,
    pair,
    publish,
    readable,
    set_quota,
    walk,
)
from venus_agent.status import status


async def fill(laptop, size=60 * KIB, at_most=200):
    """Writes files until that is refused. Gives them, and the errno."""
    files = {}
    for n in range(at_most):
        try:
            await laptop.write(f"w{n}", data := noise(f"w{n}", size))
        except OSError as refusal:
            return files, refusal.errno
        files[f"w{n}"] = data
    raise AssertionError("never refused")


def on_server(rig, files):
    return rig.servers[0].files().items() >= files.items()


@simulated
async def test_churn_stays_within_the_limit_and_keeps_the_hoard_and_the_most_recent(rig):
    a, b = await pair(rig, MIB)
    hoarded = {f"h/{n}": noise(f"h{n}", 40 * KIB) for n in range(8)}
    churn = {f"c/{n}": noise(n, 40 * KIB) for n in range(260)}
    await publish(b, hoarded | dict(list(churn.items())[::2]))
    hoard(a, "h", "d+")
    await walk(a)
    for n, (path, data) in enumerate(churn.items()):
        if n % 2:
            await a.write(path, data)
            await asyncio.sleep(0.1)
        else:
            assert await a.read(path) == data
        assert a.venus.cache.room.used_bytes <= MIB
    await a.sync()
    await leave(a)
    assert await readable(a, hoarded) == set(hoarded)
    cached = await readable(a, churn)
    assert len(cached) >= 8 and cached == set(list(churn)[-len(cached) :])


@simulated
async def test_after_churn_the_timer_restores_the_equilibrium_of_a_hoard_too_large(rig):
    a, b = await pair(rig, MIB)
    hoarded = {f"h/{n}": noise(f"h{n}", 40 * KIB) for n in range(1, 31)}
    churn = {f"c/{n}": noise(n, 40 * KIB) for n in range(30)}
    await publish(b, hoarded | churn)
    for n in range(1, 31):
        hoard(a, f"h/{n}", str(n))
    for path in [*hoarded, *churn] * 5:
        await a.read(path)
        assert a.venus.cache.room.used_bytes <= MIB
    await asyncio.sleep(620)
    fetched_bytes = a.root.fetcher.fetched_bytes
    await asyncio.sleep(620)
    assert a.root.fetcher.fetched_bytes == fetched_bytes
    await leave(a)
    cached = await readable(a, hoarded | churn)
    assert len(cached) >= 19 and cached == set(list(hoarded)[-len(cached) :])


@simulated
async def test_a_file_larger_than_the_cache_is_read_a_part_at_a_time(rig):
    a, b = await pair(rig, 4 * MIB)
    kept, data = {"kept": noise(0, MIB)}, noise(1, 12 * MIB)
    await publish(b, kept | {"film": data})
    hoard(a, "kept")
    await walk(a)
    film = await a.open("film")
    assert await film.read(0, KIB) == data[:KIB]
    assert a.root.fetcher.fetched_bytes < 2 * MIB
    for offset in range(0, len(data), MIB):
        assert await film.read(offset, MIB) == data[offset : offset + MIB]
        assert a.venus.cache.room.used_bytes <= 4 * MIB
    await film.close()
    assert a.root.fetcher.fetched_bytes < 15 * MIB
    await leave(a)
    assert await readable(a, kept) == {"kept"}


@simulated
async def test_the_smallest_cache_reads_files_of_any_size_side_by_side(rig):
    a, b = await pair(rig, MIB)
    files = {f"f{size}": noise(size, size * KIB) for size in (400, 450, 700, 1500, 3000)}
    await publish(b, files)
    assert await asyncio.gather(*map(a.read, files)) == list(files.values())


@simulated
async def test_files_larger_than_the_cache_can_be_written_while_connected(rig):
    a, _ = await pair(rig, 2 * MIB)
    files = {"one": noise(1, 5 * MIB), "two": noise(2, 3 * MIB)}
    await publish(a, files)
    assert on_server(rig, files)
    await until(lambda: a.venus.cache.room.used_bytes <= 2 * MIB)


@simulated
async def test_a_connected_writer_is_slowed_and_finishes_without_costing_the_hoard(rig):
    a, b = await pair(rig, 2 * MIB)
    kept = {"kept": noise(0, MIB)}
    await publish(b, kept)
    hoard(a, "kept")
    await walk(a)
    a.set_link("up", rate_bps=2e6)
    files = {f"w{n}": noise(n + 1, 100 * KIB) for n in range(50)}
    for path, data in files.items():
        await a.write(path, data)
        assert a.venus.cache.room.used_bytes <= 2 * MIB
    await a.sync()
    assert on_server(rig, files)
    assert a.root.fetcher.fetched_bytes < 1.1 * MIB
    await leave(a)
    assert await readable(a, kept) == {"kept"}


@simulated
async def test_an_offline_writer_is_refused_and_nothing_unsent_is_evicted(rig):
    a, _ = await pair(rig, 2 * MIB)
    await a.listdir()
    await leave(a)
    files, code = await fill(a)
    assert code == errno.ENOSPC and len(files) >= 29
    assert await errno_of(a.write("large", noise(0, 3 * MIB))) == errno.ENOSPC
    await a.unlink("large")
    for path in "w0", "w1", "w2":
        await a.unlink(path)
        del files[path]
    await a.write("fits", files.setdefault("fits", noise(1, 100 * KIB)))
    await a.restart()
    assert await readable(a, files) == set(files)
    a.set_link("up")
    await a.sync()
    assert on_server(rig, files)


@simulated
async def test_a_full_disk_refuses_writes_allows_removals_and_survives_a_restart(rig):
    a, _ = await pair(rig)
    await a.listdir()
    await leave(a)
    a.disk.capacity_bytes = a.disk.used_bytes() + 3 * MIB
    files, code = await fill(a)
    assert code == errno.ENOSPC and len(files) >= 15
    await a.restart()
    assert await readable(a, files) == set(files)
    assert a.root.local.log.unacknowledged_count >= len(files)
    for path in list(files)[:12]:
        await a.unlink(path)
        del files[path]
    await a.write("fits", files.setdefault("fits", noise(1, 60 * KIB)))
    a.set_link("up")
    await a.sync()
    assert on_server(rig, files)


@simulated
async def test_a_backlog_over_quota_is_bounded_and_drains_when_there_is_room(rig):
    a, _ = await pair(rig, 2 * MIB, launch={"quota_bytes": 500 * KIB})
    await a.listdir()
    a.set_link("down")
    files, code = await fill(a)
    assert code == errno.ENOSPC
    a.set_link("up")
    assert await a.venus.sync() != []
    assert a.venus.cache.room.used_bytes <= 2 * MIB
    await a.unlink("w0")
    del files["w0"]
    await set_quota(rig, 100 * MIB)
    await until(lambda: not a.root.local.log.unacknowledged_count)
    assert on_server(rig, files)
    await a.write("more", b"room again")


@simulated
async def test_once_a_quota_is_reached_files_cannot_grow_until_something_is_removed(rig):
    a, _ = await pair(rig, 20 * MIB, launch={"quota_bytes": 500 * KIB})
    await a.write("old", noise(1, 300 * KIB))
    await a.write("crossing", noise(2, 300 * KIB))
    await until(lambda: a.root.reintegrator.is_over_quota)
    assert await errno_of(a.write("more", b"growth")) == errno.EDQUOT
    await a.write("old", noise(3, 290 * KIB))
    await a.unlink("old")
    await asyncio.sleep(2)
    await a.write("more", b"room again")
    await a.sync()
    assert on_server(rig, {"crossing": noise(2, 300 * KIB), "more": b"room again"})


@simulated
async def test_a_full_server_disk_leaves_a_visible_backlog_that_drains_with_room(rig):
    a, _ = await pair(rig, 2 * MIB)
    await a.write("old", b"to be removed")
    await a.sync()
    disk = rig.servers[0].disk
    disk.open("another program", create=True).truncate(8 * MIB)
    disk.capacity_bytes = disk.used_bytes() * 10 // 9  # only the reserve is left
    files, code = await fill(a)
    assert code == errno.ENOSPC
    await a.unlink("old")
    await a.restart()
    assert await a.venus.sync() != []
    assert any("room" in notice for notice in status(a.venus, b"").notices)
    assert "old" not in rig.servers[0].files()
    disk.capacity_bytes = None
    await until(lambda: not a.root.local.log.unacknowledged_count)
    assert on_server(rig, files)


@simulated
async def test_clean_data_that_is_cut_short_on_disk_is_fetched_again(rig, expect_warning):
    expect_warning("damaged")
    a, b = await pair(rig)
    files = {"small": noise(1, 5 * KIB), "large": noise(2, 900 * KIB)}
    await publish(b, files)
    hoard(a, "", "c+")

    def cut_packs():
        for name in a.disk.list("packs"):
            a.disk.open(f"packs/{name}").truncate(100)

    await walk(a)
    cut_packs()
    assert await readable(a, files) == set(files)
    await a.stop()
    cut_packs()
    a.start()
    await asyncio.sleep(5)
    await leave(a)
    assert await readable(a, files) == set(files)


@simulated
async def test_when_another_program_fills_the_disk_clean_files_make_room(rig):
    a, b = await pair(rig)
    clean = {f"c{n}": noise(n, 100 * KIB) for n in range(30)}
    await publish(b, clean)
    assert await readable(a, clean) == set(clean)
    await leave(a)
    a.disk.capacity_bytes = a.disk.used_bytes() + 100 * KIB
    files, code = await fill(a)
    assert code == errno.ENOSPC and len(files) >= 25
    await a.restart()
    assert await readable(a, files) == set(files)
