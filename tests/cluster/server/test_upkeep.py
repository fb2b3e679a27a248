"""Expiry, the collection of chunks, scrubbing, backup and restore."""

import asyncio
from dataclasses import replace

import pytest

from cluster.host.database import FormatError
from cluster.protocol import control, refusals
from cluster.protocol.transfer import FIND_MISSING, UPLOAD, FindMissing, Upload
from cluster.server.storage import replica as storage
from cluster.volume import keys
from cluster.volume.records import DropSnapshot
from tests.cluster.server.rig import HASTY, VOLUME, Rig, refusal_of, simulated, until

DATABASE = f"volumes/{VOLUME}/replica.db"
LONG_S = 3 * HASTY.chunk_grace_s


async def scrub(rig, server):
    return await (await rig.control(server)).call(control.SCRUB, control.Scrub(VOLUME))


@simulated
async def test_expired_history_and_traces_free_their_chunks_on_every_replica(rig):
    settings = replace(HASTY, trace_life_s=100)
    servers = s1, _ = await rig.launch(servers=2, settings=settings, history_days=0)
    client = await rig.client("laptop-1", s1)
    await client.write("a", rig.rng.randbytes(600_000))
    await client.write("b", b"removed")
    await client.write("a", b"kept")
    await client.remove("b")
    await until(lambda: all(server.replica.chunks.count() == 1 for server in servers))
    assert s1.replica.rows.count(keys.TRACE) == 1
    await until(lambda: not any(server.replica.rows.count(keys.TRACE) for server in servers))
    await rig.converge()
    assert s1.files() == {"a": b"kept"}
    assert s1.replica.chunks.store.dead_bytes < 1000


@simulated
async def test_history_is_kept_for_its_days(rig):
    (server,) = await rig.launch(settings=HASTY, history_days=2)
    client = await rig.client("laptop-1", server)
    await client.write("a", b"old")
    old = await client.seen("a")
    await client.write("a", b"new")
    for has_expired in False, True:
        client.connection.close()
        await asyncio.sleep(1)
        asyncio.get_running_loop().stall(1.5 * 86400)
        await asyncio.sleep(LONG_S)
        await client.dial(server)
        assert server.replica.chunks.store.has(old.content.root) != has_expired
    assert await refusal_of(client.read(old)) == refusals.GONE


@simulated
async def test_a_snapshot_keeps_its_content_until_it_is_dropped(rig):
    (server,) = await rig.launch(settings=HASTY, history_days=0)
    client, admin = await rig.client("laptop-1", server), await rig.control(server)
    await client.write("a", b"old")
    old = await client.seen("a")
    await admin.snapshot("s")
    await client.remove("a")
    await asyncio.sleep(LONG_S)
    assert list(await client.listing(snapshot="s")) == ["a"]
    assert await client.read(old, "s") == b"old"
    await admin.send(admin.record(DropSnapshot, "s"))
    await until(lambda: not server.replica.chunks.count() + server.replica.rows.count(keys.FROZEN))


@simulated
async def test_content_stays_while_a_replay_could_need_it(rig):
    s1, s2 = await rig.launch(servers=2, settings=HASTY, history_days=0)
    a, b = await rig.client("laptop-1", s1), await rig.client("laptop-2", s2)
    await a.write("base", b"base")
    await rig.converge()
    rig.separate([s1], [s2])
    await a.write("short-lived", b"only in the log")
    for name in "short-lived", "base":
        await a.send(a.store(await a.seen(name), b"replaced"), clock=100)
    await b.write("base", b"from b")
    await asyncio.sleep(LONG_S)
    assert not s1.replica.rows.count(keys.HISTORY)
    rig.topology.heal()
    await rig.converge()
    assert s2.files() == {"base": b"from b", "short-lived": b"replaced"}


@simulated
async def test_an_upload_outlives_its_grace_only_while_it_is_asked_about(rig):
    (server,) = await rig.launch(settings=HASTY)
    client = await rig.client("laptop-1", server)
    wanted, abandoned = client.create("a", b"wanted"), client.create("b", b"abandoned")
    await client.upload(wanted.content, abandoned.content)
    for _ in range(5):
        await asyncio.sleep(HASTY.chunk_grace_s * 0.9)
        assert await client.call(FIND_MISSING, FindMissing(VOLUME, wanted.content.root)) == b"\0"
    assert not server.replica.chunks.store.has(abandoned.content.root)
    await client.send(wanted, upload=False)


@simulated
async def test_a_lease_outlasts_any_grace(rig):
    (server,) = await rig.launch(settings=HASTY)
    client = await rig.client("laptop-1", server)
    with server.replica.chunks.lease():
        await client.upload(client.keep(b"staged"))
        await asyncio.sleep(LONG_S)
        assert server.replica.chunks.count() == 1
    await until(lambda: not server.replica.chunks.count())


@simulated
async def test_a_read_that_meets_a_bad_chunk_is_served_from_a_peer(rig, expect_warning):
    expect_warning("dropped a damaged chunk")
    s1, _ = await rig.launch(servers=2)
    client = await rig.client("laptop-1", s1)
    await client.write("a", data := rig.rng.randbytes(500_000))
    await rig.converge()
    seen = await client.seen("a")
    for chunk in seen.content.root, next(iter(client.chunks[seen.content])):
        s1.corrupt(client.chunks[seen.content][chunk])
    assert await client.read(seen) == data
    s1.verify()


@simulated
async def test_a_bad_chunk_with_no_other_copy_is_never_served(rig, expect_warning):
    expect_warning("dropped a damaged chunk")
    expect_warning("root is damaged: content .* lacks 1 chunks")
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    await client.write("a", b"the only copy")
    server.corrupt(b"the only copy")
    assert await refusal_of(client.read(await client.seen("a"))) == refusals.DAMAGED
    assert (await scrub(rig, server)).lost_chunks == 1


@simulated
async def test_scrubbing_repairs_chunks_from_a_peer(rig, expect_warning):
    expect_warning("dropped a damaged chunk")
    s1, _ = await rig.launch(servers=2)
    client = await rig.client("laptop-1", s1)
    for text in b"first file", b"second file", b"third file":
        await client.write(text.decode(), text)
    await rig.converge()
    s1.corrupt(b"first file")
    s1.corrupt(b"third file")
    report = await scrub(rig, s1)
    assert (report.chunks, report.repaired_chunks, report.faults) == (3, 2, ())
    s1.verify()


@simulated
async def test_scrubbing_a_volume_in_use_finds_no_fault(rig):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    await client.send(*(client.create(f"{n}", b"%d" % n) for n in range(300)))
    scrubbing, writes = asyncio.create_task(scrub(rig, server)), 0
    while not scrubbing.done():
        await client.write(f"{rig.rng.randrange(400)}", rig.rng.randbytes(30))
        writes += 1
    assert writes > 10
    assert (scrubbing.result().faults, scrubbing.result().needs_refill) == ((), False)


@pytest.mark.parametrize("rotten", [None, b"\xc1 noise"], ids=["lost", "unreadable"])
@simulated
async def test_a_replica_with_a_rotten_row_is_refilled(rig, expect_warning, rotten):
    expect_warning("root is damaged: the rows do not match their digest")
    expect_warning("root is damaged", required=False)
    s1, _ = await rig.launch(servers=2)
    client = await rig.client("laptop-1", s1)
    await client.write("a", b"1")
    await rig.converge()
    s1.replica.rows.write([(keys.object_key((await client.seen("a")).fid), rotten)])
    assert (await scrub(rig, s1)).needs_refill
    await until(lambda: s1.is_whole and not s1.replica.header.damaged)
    await rig.converge()
    assert s1.files() == {"a": b"1"}


@simulated
async def test_a_read_that_meets_a_rotten_row_starts_a_refill(rig, expect_warning):
    expect_warning("volume 1 is damaged")
    s1, _ = await rig.launch(servers=2)
    client = await rig.client("laptop-1", s1)
    await client.write("a", b"1")
    await rig.converge()
    s1.replica.rows.write([(keys.object_key((await client.seen("a")).fid), b"\xc1")])
    assert await refusal_of(client.listing()) == refusals.UNAVAILABLE
    await until(lambda: s1.is_whole and not s1.replica.header.damaged)
    assert list(await client.listing()) == ["a"]


@pytest.mark.parametrize("rotten", [None, b"\xc1"], ids=["lost", "unreadable"])
@simulated
async def test_a_new_replica_takes_nothing_from_a_rotten_one(rig, expect_warning, rotten):
    expect_warning("cannot fill root: the donor.*scrub it")
    s1, s2 = await rig.launch(servers=2, members=1)
    client = await rig.client("laptop-1", s1)
    await client.write("a", b"1")
    s1.replica.rows.write([(keys.object_key((await client.seen("a")).fid), rotten)])
    await rig.set_vsg(s2)
    await asyncio.sleep(10)
    assert s1.is_whole and not s2.is_whole


@pytest.mark.parametrize("where", ["header", "rows"])
@simulated
async def test_a_damaged_database_is_set_aside_and_refilled(rig, expect_warning, where):
    expect_warning("root is damaged .* moved to damaged/1-")
    s1, _ = await rig.launch(servers=2)
    client = await rig.client("laptop-1", s1)
    await client.write("a", b"1")
    await rig.converge()
    page = s1.replica._db.value("SELECT rootpage FROM sqlite_schema WHERE name = ?", (where,))
    await s1.stop()
    s1.disk.corrupt(DATABASE, (page - 1) * 4096)
    await s1.start()
    await client.dial(s1)
    assert await refusal_of(client.listing()) == refusals.UNAVAILABLE
    await rig.converge()
    assert s1.files() == {"a": b"1"}
    assert len(s1.disk.list("damaged")) == 1


@simulated
async def test_a_newer_format_is_refused_and_left_alone(rig, monkeypatch):
    monkeypatch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
    s1, _ = await rig.launch(servers=2)
    await s1.stop()
    monkeypatch.undo()
    with pytest.raises(FormatError, match=r"newer format .* upgrade Codetta"):
        await s1.start()
    assert s1.disk.exists(DATABASE)


async def back_up(rig):
    """A volume with a conflict, as its rows and parcels, and a record that it has applied."""
    (server,) = await rig.launch()
    client, admin = await rig.client("laptop-1", server), await rig.control(server)
    records = [client.create(f"{n}", b"%d" % n) for n in range(600)]
    await client.send(*records)
    await admin.write("large", rig.rng.randbytes(400_000))
    await admin.send(admin.create("0", b"a rival"))
    await admin.snapshot("s")
    files = server.files()
    await client.write("1", b"after the snapshot")
    rows, more = [], True
    while more:
        request = control.ExportRows(VOLUME, "s", rows[-1][0] if rows else b"")
        page = await admin.call(control.EXPORT_ROWS, request)
        rows, more = [*rows, *page.rows], page.more
    chunks = server.replica.chunks.store.chunks(b"", 4000)
    request = control.ReadChunks(VOLUME, b"".join(chunks) + bytes(32))
    async with admin.connection.stream(control.READ_CHUNKS, request) as stream:
        parcels = [parcel async for parcel in stream.receive()]
        assert await stream.reply() == bytes(32)
    return files, tuple(rows), parcels, records[5]


@simulated
async def test_a_backup_restores_to_one_member_and_fills_the_others(old):
    files, rows, parcels, record = await back_up(old)
    rig = Rig(seed=1)
    try:
        s1, s2 = await rig.launch(servers=2, awaits_restore=True)
        await asyncio.sleep(60)
        admin, client = await rig.control(s1), await rig.client("laptop-1", s2)
        assert await refusal_of(client.listing()) == refusals.UNAVAILABLE

        def restore(rows):
            return admin.call(control.IMPORT, control.Import(VOLUME, rows, first=True, last=True))

        assert await refusal_of(restore(rows)) == refusals.INCOMPLETE
        async with admin.connection.stream(UPLOAD, Upload(VOLUME)) as stream:
            for parcel in parcels:
                await stream.send(parcel)
            await stream.reply()
        for bad in rows[:700] + rows[701:], ((b"o" * 13, b"noise"),), ((b"?", b"1"),):
            assert await refusal_of(restore(bad)) == refusals.INVALID
        await restore(rows)
        assert await refusal_of(restore(rows)) == refusals.FORBIDDEN
        await rig.converge()
        assert s2.files() == files
        assert s2.vice.status().replicas[0].conflicts == 1
        assert (await client.send(record)).surprises == (0,)
    finally:
        await rig.close()
