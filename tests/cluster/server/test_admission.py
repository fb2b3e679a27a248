import asyncio

import pytest
from msgspec.structs import replace

from cluster.content.chunking import chunk_id
from cluster.content.compression import pack
from cluster.content.parcels import Packer
from cluster.protocol import refusals
from cluster.protocol.caching import PROBE, OfVolume
from cluster.protocol.reintegration import FIND_UNAPPLIED, MAX_BATCH_RECORDS, FindUnapplied
from cluster.server.serving.admission import MAX_CLOCK_LEAP
from cluster.volume.limits import MAX_XATTR_BYTES
from cluster.volume.records import Remove, SetAttributes, TakeSnapshot
from tests.cluster.server.rig import HASTY, VOLUME, refusal_of, simulated, until


@simulated
async def test_an_acknowledged_record_and_its_content_survive_a_power_cut(rig):
    (server,) = await rig.launch()
    files = {}
    for number in range(12):
        client = await rig.client("laptop-1", server)
        record = client.create(f"{number}", data := rig.rng.randbytes(5000))
        if number % 2:
            await client.send(record)
        else:
            await client.send(
                record, upload=False, parcel=client.parcel(client.chunks[record.content])
            )
        files[f"{number}"] = data
        await server.crash(power_cut=True)
        await server.start()
        assert server.files() == files


@simulated
async def test_a_resent_record_is_a_surprise_and_adds_nothing_to_the_log(rig):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    record, unsent = client.create("a", b"once"), client.create("b")
    first = await client.send(record)
    again = await client.send(record)
    assert (first.surprises, again.surprises) == ((), (0,))
    assert again.position == first.position
    assert server.vice.status().replicas[0].log_entries == 1
    assert (
        await client.call(FIND_UNAPPLIED, FindUnapplied(VOLUME, (record.id, unsent.id))) == b"\0\1"
    )


@pytest.mark.parametrize("name", [b"a/b", b"a\0b", b"..", b"", b"x" * 256, b".codetta"])
@simulated
async def test_a_batch_stops_at_a_bad_name(rig, name):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    reply = await client.offer(client.create("before"), client.create(name), client.create("after"))
    assert (reply.admitted, reply.refusal.code) == (1, refusals.INVALID)
    assert list(server.files()) == ["before"]


@simulated
async def test_a_batch_over_the_limit_is_refused_whole(rig):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    records = [client.create(f"{n}") for n in range(MAX_BATCH_RECORDS + 1)]
    assert await refusal_of(client.offer(*records)) == refusals.INVALID
    assert server.files() == {}


@simulated
async def test_a_record_waits_for_all_of_its_chunks(rig):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    record = client.create("large", data := rig.rng.randbytes(600_000))
    chunks = client.chunks[record.content]
    leaf = next(iter(chunks))
    withheld = {leaf: chunks.pop(leaf)}
    assert (await client.offer(record)).refusal.code == refusals.INCOMPLETE
    await client.send(record, parcel=client.parcel(withheld))
    assert server.files() == {"large": data}


@simulated
async def test_content_may_not_lie_about_its_size(rig):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    record = client.create("a", b"twelve bytes")
    await client.upload(record.content)
    liar = replace(record, content=replace(record.content, size=1))
    assert (await client.offer(liar)).refusal.code == refusals.INCOMPLETE


@simulated
async def test_a_chunk_that_does_not_match_its_hash_is_not_kept(rig):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    record = client.create("a", b"right")
    client.chunks[record.content] = {chunk_id(b"right"): b"wrong"}
    assert await refusal_of(client.upload(record.content)) == refusals.DAMAGED
    packer = Packer(0)
    parcel = packer.parcel([packer.piece(chunk_id(b"right"), pack(b"wrong"))])
    assert await refusal_of(client.offer(record, upload=False, parcel=parcel)) == refusals.DAMAGED
    assert await refusal_of(client.offer(upload=False, parcel=b"\7noise")) == refusals.DAMAGED
    assert server.replica.chunks.count() == 0


@simulated
async def test_a_writer_id_belongs_to_the_device_that_first_used_it(rig):
    (server,) = await rig.launch()
    owner, other = await rig.client("laptop-1", server), await rig.client("laptop-2", server)
    await owner.write("a", b"1")
    other.writer = owner.writer
    assert (await other.offer(other.create("b"))).refusal.code == refusals.FORBIDDEN


@simulated
async def test_only_the_control_plane_takes_snapshots(rig):
    (server,) = await rig.launch()
    client, control = await rig.client("laptop-1", server), await rig.control(server)
    assert (await client.offer(client.record(TakeSnapshot, "s"))).refusal.code == refusals.FORBIDDEN
    await control.snapshot("s")
    assert [snapshot.name for snapshot in server.replica.state.snapshots()] == ["s"]


@simulated
async def test_only_the_control_plane_acts_for_another_user(rig):
    (server,) = await rig.launch()
    client, control = await rig.client("laptop-1", server), await rig.control(server)
    await client.send(client.create("a"), user="user-2")
    await control.send(control.create("b"), user="user-2")
    assert [obj.author.user for obj in (await client.listing()).values()] == ["user-1", "user-2"]


@simulated
async def test_a_quota_refuses_only_growth(rig):
    (server,) = await rig.launch(quota_bytes=1000)
    client = await rig.client("laptop-1", server)
    await client.write("a", bytes(900))
    before = server.replica.header.digest
    assert (await client.offer(client.create("b", bytes(101)))).refusal.code == refusals.QUOTA
    assert server.replica.header.digest == before
    assert (await client.call(PROBE, OfVolume(VOLUME))).free_bytes == 100
    volume = rig.configuration.volumes[0]
    smaller = replace(volume, location=replace(volume.location, quota_bytes=10))
    await rig.configure(volumes=(smaller,))
    await client.write("a", bytes(500))
    await rig.converge()


@simulated
async def test_attributes_cannot_be_piled_past_their_limit(rig):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    await client.write("a", b"")
    seen, half = await client.seen("a"), bytes(MAX_XATTR_BYTES // 2)
    records = [
        client.record(SetAttributes, seen, xattrs=((n, half),)) for n in (b"user.a", b"user.b")
    ]
    reply = await client.offer(*records)
    assert (reply.admitted, reply.refusal.code) == (1, refusals.INVALID)


@simulated
async def test_a_full_disk_refuses_new_data_and_frees_what_is_removed(rig):
    (server,) = await rig.launch(settings=HASTY, history_days=0)
    client = await rig.client("laptop-1", server)
    await client.write("large", rig.rng.randbytes(4_000_000))
    server.disk.capacity_bytes = int(server.disk.used_bytes() * 1.13)
    record = client.create("more", rig.rng.randbytes(100_000))
    assert await refusal_of(client.upload(record.content)) == refusals.NO_SPACE
    remove = client.record(Remove, await client.seen("large"))
    reply = await client.offer(remove, record, upload=False)
    assert (reply.admitted, reply.refusal.code) == (1, refusals.NO_SPACE)
    await until(lambda: not server.replica.chunks.count() and not server.replica.space.is_full)
    await client.send(record)


@simulated
async def test_batches_that_arrive_together_share_a_commit(rig):
    (server,) = await rig.launch()
    rig.world.hop_s = lambda: 0.001
    clients = [await rig.client(f"laptop-{n}", server) for n in range(20)]
    commits = []
    server.replica.listeners.append(commits.append)
    await asyncio.gather(*(client.send(client.create(client.name)) for client in clients))
    assert len(server.files()) == 20
    assert len(commits) < 5


@simulated
async def test_an_entry_goes_above_the_clients_clock_within_a_bound(rig):
    (server,) = await rig.launch()
    client = await rig.client("laptop-1", server)
    assert (await client.send(client.create("a"), clock=500)).position.clock == 501
    reply = await client.send(client.create("b"), clock=1 << 63)
    assert reply.position.clock == 501 + MAX_CLOCK_LEAP + 1
