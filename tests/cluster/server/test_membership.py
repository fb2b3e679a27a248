"""Replicas that are added, removed, wiped or rolled back."""

import asyncio

import pytest
from msgspec.structs import replace

from cluster.protocol import refusals
from cluster.protocol.caching import LIST_CHANGES, ListChanges
from cluster.protocol.control import CONFIGURE, ReplicaState
from cluster.protocol.peers import Phase
from cluster.volume.ids import ROOT
from cluster.volume.objects import Place
from cluster.volume.records import Seen
from rpc2.emulation import LinkState
from tests.cluster.server.rig import HASTY, VOLUME, refusal_of, simulated, until


async def trimmed(*servers):
    await until(lambda: not any(any(server.replica.log.after(b"")) for server in servers))


async def populate(rig, client, count, size=100):
    files = {f"file-{n}": rig.rng.randbytes(size) for n in range(count)}
    await client.send(*(client.create(name, data) for name, data in files.items()))
    return files


@simulated
async def test_a_replica_is_added_and_another_removed_while_a_client_writes(rig):
    s1, s2, s3 = await rig.launch(servers=3, members=2, settings=HASTY)
    client = await rig.client("laptop-1", s1)
    files = await populate(rig, client, 500)
    listing = await client.listing()
    seen = {name: Seen.of(obj, Place(ROOT, name.encode())) for name, obj in listing.items()}
    unedited = rig.rng.sample(list(files), len(files))
    await rig.set_vsg(s1, s3)
    while s2.replica or not s3.is_whole:
        name = unedited.pop()
        files[f"new-{len(files)}"] = files[name] = rig.rng.randbytes(20)
        await client.send(client.create(list(files)[-1], files[name]))
        await client.send(client.store(seen[name], files[name]))
        await asyncio.sleep(0.02)
    await rig.converge()
    assert len(files) > 505
    assert s3.files() == files
    assert s2.disk.list("volumes") == []


@simulated
async def test_a_volume_moves_to_a_server_that_never_shared_it(rig):
    s1, s2 = await rig.launch(servers=2, members=1, settings=HASTY)
    files = await populate(rig, await rig.client("laptop-1", s1), 30)
    await trimmed(s1)
    rig.separate([s1], [s2])
    await rig.set_vsg(s2)
    await asyncio.sleep(100)
    states = [server.vice.status().replicas[0].state for server in (s1, s2)]
    assert states == [ReplicaState.LEAVING, ReplicaState.FILLING]
    for server in s1, s2:
        client = await rig.client("laptop-1", server)
        assert await refusal_of(client.listing()) == refusals.UNAVAILABLE
    rig.topology.heal()
    await rig.converge()
    assert s2.files() == files


@simulated
async def test_what_a_removed_member_admitted_arrives_after_the_log_is_trimmed(rig):
    s1, s2 = await rig.launch(servers=2, settings=HASTY)
    rig.separate([s1], [s2])
    await rig.set_vsg(s1, only=[s1])
    await (await rig.client("laptop-2", s2)).write("late", b"only on server-2")
    client = await rig.client("laptop-1", s1)
    await client.send(client.create("other", b"1"), clock=100)
    await trimmed(s1)
    rig.topology.heal()
    await rig.converge()
    assert s1.files() == {"late": b"only on server-2", "other": b"1"}
    assert s2.vice.status().configuration_number == rig.configuration.number


@simulated
async def test_two_servers_do_not_leave_a_volume_to_each_other(rig):
    s1, s2 = await rig.launch(servers=2)
    await (await rig.client("laptop-1", s1)).write("a", b"1")
    await rig.converge()
    rig.separate([s1], [s2])
    await rig.set_vsg(s2, only=[s1])
    await rig.set_vsg(s1, only=[s2])
    rig.topology.heal()
    await rig.converge()
    assert s1.files() == {"a": b"1"}


@simulated
async def test_a_wiped_founder_serves_nothing_until_it_is_filled(rig):
    s1, s2 = await rig.launch(servers=2)
    files = await populate(rig, await rig.client("laptop-1", s1), 30)
    await rig.converge()
    rig.separate([s1], [s2])
    await s1.wipe()
    await rig.push_configuration()
    await asyncio.sleep(100)
    assert await refusal_of((await rig.client("laptop-1", s1)).listing()) == refusals.UNAVAILABLE
    rig.topology.heal()
    await rig.converge()
    assert s1.files() == files


@simulated
async def test_two_wiped_founders_give_way_to_the_third_and_keep_their_new_work(rig):
    s1, s2, s3 = await rig.launch(servers=3, settings=HASTY)
    files = await populate(rig, await rig.client("laptop-1", s1), 30)
    await rig.converge()
    await trimmed(s3)
    await s3.stop()
    for server in s1, s2:
        await server.crash()
    for server in s1, s2:
        await server.wipe()
    await rig.push_configuration()
    await until(lambda: s1.is_whole)
    await (await rig.client("laptop-1", s1)).write("new", b"meanwhile")
    await s3.start()
    await rig.converge()
    assert s1.files() == files | {"new": b"meanwhile"}


@simulated
async def test_wiped_founders_wait_for_a_distant_member_that_is_still_being_dialled(rig):
    s1, s2, s3 = await rig.launch(servers=3)
    files = await populate(rig, await rig.client("laptop-1", s1), 3)
    await rig.converge()
    rig.topology.set_link(s3.name, LinkState(delay_s=0.5))
    await s2.crash()
    for server in s1, s2:
        await server.wipe()
    await rig.push_configuration(only=[s1, s2])
    await until(lambda: s1.is_whole)
    assert s1.files() == files


@pytest.mark.parametrize("is_trimmed", [False, True])
@simulated
async def test_a_rolled_back_server_keeps_what_it_admits_before_it_notices(rig, is_trimmed):
    s1, s2 = await rig.launch(servers=2, **{"settings": HASTY} if is_trimmed else {})
    client = await rig.client("laptop-1", s1)
    await client.write("old", b"1")
    yesterday = s1.disk.clone()
    await client.write("since", b"2")
    await rig.converge()
    if is_trimmed:
        await trimmed(s2)
    rig.separate([s1], [s2])
    await s1.restart_on(yesterday)
    await client.dial(s1)
    stamp = (await client.write("after", b"3")).position.stamp
    rig.topology.heal()
    await rig.converge()
    assert s2.files() == {"old": b"1", "since": b"2", "after": b"3"}
    changes = await client.call(LIST_CHANGES, ListChanges(VOLUME, stamp))
    assert b"since" in [news.place.name for news in changes.names]
    assert b"old" not in [news.place.name for news in changes.names]


@simulated
async def test_all_servers_rolled_back_agree_on_the_most_that_any_has(rig):
    servers = s1, _, _ = await rig.launch(servers=3, settings=HASTY)
    client, copies = await rig.client("laptop-1", s1), []
    for server in servers:
        await client.write(server.name, b"1")
        await rig.converge()
        await trimmed(*servers)
        copies.append(server.disk.clone())
    await client.write("lost", b"1")
    seen = await client.seen("lost")
    for server in servers:
        await server.crash()
    for server, copy in zip(servers, copies, strict=True):
        await server.restart_on(copy)
    await rig.converge()
    assert list(s1.files()) == [server.name for server in servers]
    await client.dial(s1)
    assert (await client.offer(client.store(seen, b"2"))).refusal.code == refusals.BEHIND


@simulated
async def test_files_are_rescued_when_both_sides_have_trimmed_what_the_other_lacks(rig):
    s1, s2 = await rig.launch(servers=2, settings=HASTY)
    a, b = await rig.client("laptop-1", s1), await rig.client("laptop-2", s2)
    await a.write("shared", b"base")
    await rig.converge()
    rig.separate([s1], [s2])
    for server in s1, s2:
        await rig.set_vsg(server, only=[server])
    files = await populate(rig, a, 100)
    await b.write("shared", b"edited")
    await b.write("deep", b"precious", await b.mkdir("new", await b.mkdir("all")))
    await trimmed(s1, s2)
    await rig.set_vsg(s1, s2)
    rig.topology.heal()
    await rig.converge()
    assert s1.files() == files | {"shared": b"base", "all/new/deep": b"precious"}
    assert await b.read(await b.seen("shared")) == b"edited"


@simulated
async def test_a_state_transfer_resumes_after_power_cuts_at_either_end(rig):
    s1, s2 = await rig.launch(servers=2, members=1, settings=HASTY)
    files = await populate(rig, await rig.client("laptop-1", s1), 200, size=5000)
    await trimmed(s1)
    rig.topology.set_link(s2.name, LinkState(rate_bps=1e6))
    await rig.set_vsg(s1, s2)
    for server, chunks in (s1, 60), (s2, 120):
        await until(lambda chunks=chunks: s2.replica.chunks.count() >= chunks)
        await server.crash(power_cut=server is s1)
        await server.start()
    await rig.converge()
    assert s2.files() == files
    assert rig.topology.traffic(s2.name).received_bytes < 1.3 * 200 * 5000


@simulated
async def test_a_power_cut_while_the_new_state_moves_in_loses_nothing(rig):
    s1, s2 = await rig.launch(servers=2, settings=HASTY)
    yesterday = s2.disk.clone()
    files = await populate(rig, await rig.client("laptop-1", s1), 100)
    await trimmed(s1)
    rig.separate([s1], [s2])
    await s2.restart_on(yesterday)
    client = await rig.client("laptop-2", s2)
    for number in range(10):
        await client.write(f"own-{number}", files.setdefault(f"own-{number}", b"%d" % number))
    rig.topology.heal()
    while s2.replica.header.phase is not Phase.FILLING:  # noqa: ASYNC110
        await asyncio.sleep(0.001)
    await s1.stop()
    cuts = 0
    while not s2.is_whole:
        await s2.crash()
        await s2.start()
        await asyncio.sleep(0.001)
        cuts += 1
    assert cuts > 10
    assert s2.files() == files


@simulated
async def test_a_stale_replica_serves_again_if_its_donor_is_lost(rig):
    s1, s2 = await rig.launch(servers=2, settings=HASTY)
    client = await rig.client("laptop-1", s1)
    await client.write("old", b"1")
    await rig.converge()
    yesterday = s2.disk.clone()
    await populate(rig, client, 100, size=5000)
    await trimmed(s1)
    rig.topology.set_link(s2.name, LinkState(rate_bps=1e6))
    await s2.restart_on(yesterday)
    await until(lambda: s2.replica.staged.count() > 10)
    await s1.crash()
    await until(lambda: s2.is_whole)
    assert s2.files() == {"old": b"1"}
    s2.verify()


@simulated
async def test_the_majority_settles_different_digests_at_equal_vectors(rig):
    s1, s2, _ = await rig.launch(servers=3)
    await (await rig.client("laptop-1", s1)).write("a", b"1")
    await rig.converge()
    right, overlay = s2.replica.header.digest, s1.replica.overlay()
    state = type(s1.replica.state)(overlay)
    state.put_object(replace(state.object(ROOT), mode=0o700))
    with s1.replica.overwriting(overlay.written, {}):
        pass
    s1.replica.amend(digest=overlay.digest())
    await rig.converge()
    assert s1.replica.header.digest == right


@simulated
async def test_a_volume_is_deleted_only_when_the_configuration_says_so(rig):
    (server,) = await rig.launch()
    await (await rig.client("laptop-1", server)).write("a", b"1")
    volumes = rig.configuration.volumes
    await rig.configure(volumes=())
    assert server.replica is None
    await rig.configure(volumes=volumes)
    assert server.files() == {"a": b"1"}
    await rig.configure(volumes=(), deleted_volumes=(VOLUME,))
    assert server.disk.list("volumes") == []


@simulated
async def test_a_server_never_goes_back_to_an_older_configuration(rig):
    (server,) = await rig.launch()
    await rig.configure()
    older = replace(rig.configuration, number=1, deleted_volumes=(VOLUME,))
    assert await (await rig.control(server)).call(CONFIGURE, older) == 2
    assert server.is_whole


@simulated
async def test_a_volume_that_finds_no_room_is_made_once_there_is(rig, expect_warning):
    expect_warning("cannot open second: .*full")
    (server,) = await rig.launch()
    first = rig.configuration.volumes[0]
    second = replace(first, location=replace(first.location, id=2, name="second"))
    server.disk.capacity_bytes = server.disk.used_bytes() + 20_000
    await rig.configure(volumes=(first, second))
    assert server.is_whole and server.vice.replica(2) is None
    server.disk.capacity_bytes = None
    await until(lambda: server.vice.replica(2))
    assert server.vice.replica(2).is_whole
