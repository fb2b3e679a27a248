import asyncio
from dataclasses import replace

import pytest

from cluster.protocol import refusals
from cluster.protocol.caching import LIST_CHANGES, RESOLVE, ListChanges, OfVolume
from cluster.protocol.reintegration import AWAIT_REPLICAS, AwaitReplicas
from cluster.server.serving import judgement
from cluster.volume.objects import Kind
from cluster.volume.rules import RULES_VERSION
from rpc2.emulation import LinkState, Mode
from tests.cluster.server.rig import HASTY, SETTINGS, VOLUME, simulated, until


@simulated
async def test_entries_and_their_chunks_reach_every_member(rig):
    s1, s2, s3 = await rig.launch(servers=3)
    client = await rig.client("laptop-1", s1)
    await client.write("large", data := rig.rng.randbytes(3_000_000))
    holders = await client.call(AWAIT_REPLICAS, AwaitReplicas(VOLUME, 60))
    assert holders == ("server-1", "server-2", "server-3")
    for server in s2, s3:
        await server.crash(power_cut=True)
        await server.start()
        assert server.files() == {"large": data}


@simulated
async def test_only_missing_chunks_travel(rig):
    s1, s2 = await rig.launch(servers=2)
    client = await rig.client("laptop-1", s1)
    await client.write("large", data := rig.rng.randbytes(3_000_000))
    await rig.converge()
    before = rig.topology.traffic(s2.name).received_bytes
    await client.write("large", data + b"more")
    await rig.converge()
    assert rig.topology.traffic(s2.name).received_bytes - before < 300_000


@simulated
async def test_waiting_for_replicas_ignores_one_that_is_down(rig):
    s1, _, s3 = await rig.launch(servers=3)
    await s3.crash()
    client = await rig.client("laptop-1", s1)
    await client.write("a", b"1")
    began_s = asyncio.get_running_loop().time()
    assert await client.call(AWAIT_REPLICAS, AwaitReplicas(VOLUME, 60)) == ("server-1", "server-2")
    assert asyncio.get_running_loop().time() - began_s < 1


@simulated
async def test_entries_are_forwarded_between_servers_that_cannot_meet(rig):
    s1, s2, s3 = await rig.launch(servers=3)
    rig.separate([s1], [s3])
    await (await rig.client("laptop-1", s1)).write("a", b"1")
    await (await rig.client("laptop-2", s3)).write("b", b"2")
    await rig.converge()
    assert s3.vice.status().peers == ("server-2",)
    assert s2.files() == {"a": b"1", "b": b"2"}


@simulated
async def test_work_on_both_sides_of_a_partition_is_resolved(rig):
    s1, s2 = await rig.launch(servers=2)
    a, b = await rig.client("laptop-1", s1), await rig.client("laptop-2", s2)
    await a.write("shared", b"base")
    await rig.converge()
    rig.partition([s1, a], [s2, b])
    for client in a, b:
        await client.write("shared", client.name.encode())
        for number in range(10):
            await client.send(*(client.create(f"{client.name}-{number}-{n}") for n in range(15)))
    rig.topology.heal()
    await a.call(RESOLVE, OfVolume(VOLUME))
    assert rig.has_converged()
    assert len(s1.files()) == 301
    for client in a, b:
        assert await client.read(await client.seen("shared")) == client.name.encode()


@simulated
async def test_a_replay_reports_only_its_net_difference(rig):
    s1, s2 = await rig.launch(servers=2)
    a, b = await rig.client("laptop-1", s1), await rig.client("laptop-2", s2)
    rig.partition([s1, a], [s2, b])
    await b.write("early", b"1")
    reply = await a.send(*(a.create(f"{n}") for n in range(50)), clock=100)
    await a.call(LIST_CHANGES, ListChanges(VOLUME, reply.position.stamp))
    rig.topology.heal()
    await until(lambda: a.breaks)
    changes = await a.call(LIST_CHANGES, ListChanges(VOLUME, reply.position.stamp))
    assert [news.place.name for news in changes.names] == [b"early"]


@simulated
async def test_a_long_partition_takes_one_replay_during_which_records_are_admitted(rig):
    s1, s2 = await rig.launch(servers=2)
    a, b = await rig.client("laptop-1", s1), await rig.client("laptop-2", s2)
    rig.partition([s1, a], [s2, b])
    for client in a, b:
        await client.send(*(client.create(f"{client.name}-{n}" + "x" * 200) for n in range(1000)))
    replica, replays, admitted = s1.replica, [], []
    replica.listeners.append(lambda commit: len(commit.log) > 50 and replays.append(commit))
    rig.topology.heal()
    resolving = asyncio.create_task(a.call(RESOLVE, OfVolume(VOLUME)))
    await until(replica.reordering.locked)
    while not replays:
        await a.send(record := a.create(f"during-{len(admitted)}"))
        admitted.append(record)
    await resolving
    await rig.converge()
    assert len(replays) == 1
    assert len(admitted) > 10
    assert len(s2.files()) == 2000 + len(admitted)


@simulated
async def test_replicas_too_far_apart_for_a_replay_resolve_without_one(rig):
    s1, s2 = await rig.launch(servers=2, settings=replace(SETTINGS, replay_records=100))
    a, b = await rig.client("laptop-1", s1), await rig.client("laptop-2", s2)
    rig.separate([s1], [s2])
    await a.write("early", b"1")
    await b.send(*(b.create(f"{n}") for n in range(200)), clock=10)
    commits = []
    for server in s1, s2:
        server.replica.listeners.append(commits.append)
    rig.topology.heal()
    await rig.converge()
    assert len(s2.files()) == 201
    assert max(len(commit.after) for commit in commits) <= SETTINGS.slice_rows


@simulated
async def test_a_record_sent_to_two_partitioned_servers_applies_once(rig):
    s1, s2 = await rig.launch(servers=2)
    rig.separate([s1], [s2])
    client = await rig.client("laptop-1", s1)
    create = client.create("a", b"1")
    await client.send(create)
    await client.dial(s2)
    await client.send(create)
    await client.write("a", b"2")
    rig.topology.heal()
    await rig.converge()
    assert s1.files() == {"a": b"2"}
    assert not list(s1.replica.state.conflicts())


@simulated
async def test_a_server_that_is_behind_catches_up_or_says_so(rig):
    s1, s2 = await rig.launch(servers=2)
    rig.separate([s1], [s2])
    client = await rig.client("laptop-1", s1)
    directory = await client.mkdir("d")
    await client.dial(s2)
    records = client.create("free"), client.create("inside", directory=directory)
    reply = await client.offer(*records)
    assert (reply.admitted, reply.refusal.code) == (1, refusals.BEHIND)
    rig.topology.heal()
    assert (await client.send(*records)).surprises == (0,)


@simulated
async def test_a_stamp_from_one_replica_serves_at_another(rig):
    s1, s2 = await rig.launch(servers=2)
    client = await rig.client("laptop-1", s1)
    rig.separate([s1], [s2])
    stamp = (await client.write("a", b"1")).position.stamp
    await client.write("b", b"2")
    rig.topology.heal()
    await rig.converge()
    await client.dial(s2)
    changes = await client.call(LIST_CHANGES, ListChanges(VOLUME, stamp))
    assert [news.place.name for news in changes.names] == [b"b"]


@simulated
async def test_the_log_is_trimmed_only_once_every_member_has_it(rig):
    servers = s1, _, s3 = await rig.launch(servers=3, settings=HASTY)
    await s3.stop()
    await (await rig.client("laptop-1", s1)).mkdir("d")
    await asyncio.sleep(60)
    assert s1.vice.status().replicas[0].log_entries == 1
    await s3.start()
    await until(lambda: all(not list(s.replica.log.after(b"")) for s in servers))
    await rig.converge()
    assert s3.replica.generation == 1, "it needed no state transfer"


@simulated
async def test_a_push_does_not_grow_as_epochs_add_up(rig):
    s1, s2 = await rig.launch(servers=2)

    async def cost_after_a_restart(name):
        await s1.stop()
        await s1.start()
        client = await rig.client("laptop-1", s1)
        await client.write(f"{name}a", b"")
        await rig.converge()
        await asyncio.sleep(6)
        before = rig.topology.traffic(s2.name).received_bytes
        await client.send(client.create(f"{name}b", kind=Kind.FIFO))
        await asyncio.sleep(2)
        return rig.topology.traffic(s2.name).received_bytes - before

    costs = [await cost_after_a_restart(f"{n:02}") for n in range(40)]
    assert min(costs[-5:]) < min(costs[:5]) + 50


@simulated
async def test_a_slow_peer_does_not_delay_a_writer(rig):
    s1, s2 = await rig.launch(servers=2)
    rig.topology.set_link(s2.name, LinkState(Mode.UP, rate_bps=9600))
    client = await rig.client("laptop-1", s1)
    began_s = asyncio.get_running_loop().time()
    for number in range(5):
        await client.write(f"{number}", rig.rng.randbytes(10_000))
    assert asyncio.get_running_loop().time() - began_s < 1
    await rig.converge()


@simulated
async def test_a_full_peer_is_offered_the_backlog_sparingly_and_then_catches_up(
    rig, expect_warning
):
    expect_warning("server-2 refuses entries of root: the server's disk is full")
    s1, s2 = await rig.launch(servers=2)
    s2.disk.capacity_bytes = s2.disk.used_bytes()
    client = await rig.client("laptop-1", s1)
    before = rig.topology.traffic(s2.name).received_bytes
    for number in range(100):
        await client.send(client.create(f"{number}", xattrs=((b"user.a", rig.rng.randbytes(999)),)))
        await asyncio.sleep(0.03)
    assert rig.topology.traffic(s2.name).received_bytes - before < 500_000
    s2.disk.capacity_bytes = None
    await rig.converge()


@simulated
async def test_entries_under_newer_rules_are_refused_clearly(rig, monkeypatch, expect_warning):
    expect_warning(f"server-2 refuses entries of root: .*version {RULES_VERSION + 1}.*upgrade")
    s1, s2 = await rig.launch(servers=2)
    monkeypatch.setattr(judgement, "RULES_VERSION", RULES_VERSION + 1)
    await (await rig.client("laptop-1", s1)).write("a", b"1")
    await asyncio.sleep(10)
    assert s2.files() == {}


@pytest.mark.parametrize("is_mended", [True, False])
@simulated
async def test_an_entry_whose_chunk_is_lost_waits_but_not_for_ever(rig, expect_warning, is_mended):
    expect_warning("dropped a damaged chunk")
    expect_warning("no server in reach has chunk")
    s1, s2 = await rig.launch(servers=2, settings=replace(SETTINGS, hole_patience_s=120))
    rig.separate([s1], [s2])
    client = await rig.client("laptop-1", s1)
    await client.write("a", b"the only copy")
    await client.write("b", b"later work")
    s1.corrupt(b"the only copy")
    rig.topology.heal()
    await asyncio.sleep(60)
    assert s2.files() == {}
    if is_mended:
        await client.upload(client.keep(b"the only copy"))
    await until(rig.has_converged, limit_s=rig.settings.hole_patience_s + 60)
    assert s2.files() == {"a": b"the only copy" if is_mended else b"", "b": b"later work"}
