import asyncio

import pytest
from msgspec.structs import replace

from cluster.protocol import refusals
from cluster.protocol.certification import ELECT, RENEW, Canvass
from cluster.volume import ballots
from cluster.volume.objects import ConflictKind
from cluster.volume.records import Term
from rpc2 import Identity, LinkDown, Refused, Role
from tests.cluster.server.rig import HASTY, SETTINGS, VOLUME, Rig, refusal_of, simulated, until
from tests.cluster.server.transactions import (
    build,
    final_outcome,
    increment,
    outcome,
    transaction,
)
from tests.simulation import clock


async def counting(rig, servers=3, **options):
    """The first server is left as the certifier, with the counter at 1."""
    launched = await rig.launch(servers, **options)
    client = await rig.client("laptop-1", launched[0])
    await client.write("counter", b"0")
    await client.send(await increment(client))
    await rig.converge()
    return client, *launched


def is_proposed(server, record):
    ballot = ballots.highest(server.replica.state)
    return bool(ballot and ballot.proposal and ballot.proposal.transaction.id == record.id)


def once(server, condition, action):
    """Acts in the very commit that makes the condition true, before any peer hears of it."""

    def listener(commit):
        if condition():
            server.replica.listeners.remove(listener)
            action()

    server.replica.listeners.append(listener)


async def settle_at(rig, count):
    rig.topology.heal()
    await rig.converge()
    assert rig.members[0].files()["counter"] == b"%d" % count
    assert list(rig.members[0].replica.state.conflicts()) == []


@simulated
async def test_a_majority_has_a_transaction_when_it_is_acknowledged(rig):
    a, s1, s2, s3 = await counting(rig)
    await a.dial(s3)
    record = transaction(a, (), a.create("large", data := rig.rng.randbytes(400_000)))
    await a.send(record)
    assert s1.files()["large"] == s3.files()["large"] == data
    assert {server.replica.header.promised for server in (s1, s2, s3)} == {Term(1, "server-1")}


@simulated
async def test_without_a_majority_a_transaction_waits_and_plain_work_goes_on(rig):
    a, s1, s2, s3 = await counting(rig)
    rig.separate([s1], [s2, s3])
    record = await increment(a)
    assert await outcome(a, record) == refusals.NO_MAJORITY
    assert s1.files()["counter"] == b"1"
    await a.write("plain", b"text")
    rig.topology.heal()
    assert await final_outcome(a, record) == "committed"
    await settle_at(rig, 2)


@simulated
async def test_a_server_that_cannot_reach_the_certifier_goes_through_another(rig):
    a, s1, _, s3 = await counting(rig)
    b = await rig.client("laptop-2", s3)
    rig.separate([s1], [s3])
    await asyncio.sleep(SETTINGS.lease_s)
    await a.send(transaction(a, (), a.create("renews")))
    await b.send(await increment(b))
    assert ballots.highest(s3.replica.state).term.server == "server-1"
    await settle_at(rig, 2)


@simulated
async def test_a_new_certifier_first_gets_what_its_majority_has(rig):
    a, s1, s2, s3 = await counting(rig)
    b = await rig.client("laptop-2", s3)
    rig.separate([s3], [s1, s2])
    await a.send(await increment(a))
    late = await increment(b)
    await s1.crash()
    await asyncio.sleep(SETTINGS.lease_s)
    rig.topology.heal()
    assert await final_outcome(b, late) == refusals.INVALIDATED
    await s1.start()
    await settle_at(rig, 2)


@simulated
async def test_a_proposal_that_no_majority_saw_never_applies(rig):
    a, s1, s2, s3 = await counting(rig)
    b = await rig.client("laptop-2", s2)
    record = await increment(a)
    once(s1, lambda: is_proposed(s1, record), lambda: rig.separate([s1], [s2, s3]))
    assert await outcome(a, record) == refusals.NO_MAJORITY
    for _ in range(2):
        assert await final_outcome(b, await increment(b)) == "committed"
    await a.dial(s2)
    assert await outcome(a, record) == refusals.INVALIDATED
    await settle_at(rig, 3)
    assert not s1.replica.state.has_applied(record.id)


@simulated
async def test_what_a_lost_certifier_may_have_applied_is_finished_before_all_else(rig):
    a, s1, s2, s3 = await counting(rig)
    b = await rig.client("laptop-2", s3)
    record, rival = await increment(a), await increment(b)
    has_applied = s1.replica.state.has_applied
    once(s1, lambda: has_applied(record.id), lambda: rig.separate([s1], [s2, s3]))
    assert await outcome(a, record) == refusals.NO_MAJORITY
    assert s3.files()["counter"] == b"1"
    assert await final_outcome(b, rival) == refusals.INVALIDATED
    await a.dial(s2)
    assert await outcome(a, record) == "committed"
    await settle_at(rig, 2)


@simulated
async def test_a_proposal_that_its_server_never_applied_is_judged_afresh(rig):
    a, s1, s2, s3 = await counting(rig)
    b = await rig.client("laptop-2", s2)
    record = await build(a, "counter")
    once(s1, lambda: is_proposed(s1, record), lambda: rig.separate([s1], [s2, s3]))
    assert await outcome(a, record) == refusals.NO_MAJORITY
    await b.write("counter", b"7")
    await settle_at(rig, 7)
    assert await final_outcome(b, transaction(b, (), b.create("other"))) == "committed"
    assert await final_outcome(a, record) == refusals.INVALIDATED
    assert "output" not in s2.files()


@simulated
async def test_a_plain_write_during_the_vote_invalidates(rig):
    a, s1, *_ = await counting(rig)
    b = await rig.client("laptop-2", s1)
    record, plain = await build(a, "counter"), b.store(await b.seen("counter"), b"7")
    await b.upload(plain.content)
    rig.topology.cut("server-1", "server-2")
    rig.topology.cut("server-1", "server-3")
    answer = asyncio.ensure_future(outcome(a, record))
    await until(lambda: is_proposed(s1, record))
    await b.send(plain)
    rig.topology.heal()
    assert await answer == refusals.INVALIDATED
    await settle_at(rig, 7)


@simulated
async def test_a_certifier_whose_disk_fills_after_proposing_leaves_the_outcome_open(rig):
    a, s1, *_ = await counting(rig)
    record = await increment(a)
    once(s1, lambda: is_proposed(s1, record), lambda: setattr(s1.disk, "capacity_bytes", 1))
    assert await outcome(a, record) == refusals.NO_MAJORITY
    s1.disk.capacity_bytes = None
    assert await final_outcome(a, record) == "committed"
    await settle_at(rig, 2)


@simulated
async def test_an_open_proposal_keeps_its_content_when_the_log_is_trimmed(rig):
    a, s1, s2, s3 = await counting(rig, settings=HASTY)
    record = await build(a, "counter")
    once(s1, lambda: is_proposed(s1, record), lambda: rig.separate([s1], [s2, s3]))
    assert await outcome(a, record) == refusals.NO_MAJORITY
    rig.topology.heal()
    await asyncio.sleep(3 * HASTY.chunk_grace_s)
    assert not any(s2.replica.log.after(b""))
    await s1.crash()
    b = await rig.client("laptop-2", s2)
    await b.write("counter", b"7")
    assert await final_outcome(b, transaction(b, (), b.create("other"))) == "committed"
    assert s2.files()["output"] == b"made by laptop-1"
    state = s2.replica.state
    assert [state.entry(place).conflict.kind for place in state.conflicts()] == [ConflictKind.STALE]


@simulated
async def test_a_promise_and_a_lease_outlive_a_power_cut(rig, expect_warning):
    expect_warning("server-3 refuses entries")  # the test stands in for it
    _, s1, s2, s3 = await counting(rig)
    await s3.stop()
    await s2.crash()
    await s2.start()
    peer = await rig.connect(Identity(Role.SERVER, s3.name), s2)
    canvass = Canvass(VOLUME, Term(5, s3.name), (s1.name, s2.name, s3.name))
    assert (await peer.call(ELECT, canvass)).lessee == s1.name
    await asyncio.sleep(SETTINGS.lease_s)
    assert (await peer.call(ELECT, canvass)).agrees
    await s2.crash()
    await s2.start()
    await peer.dial(s2)
    assert not (await peer.call(RENEW, replace(canvass, term=Term(4, s3.name)))).agrees
    laptop = await rig.client("laptop-2", s2)
    assert await refusal_of(laptop.call(ELECT, canvass)) == refusals.UNAUTHORISED


@simulated
async def test_an_old_and_a_new_vsg_never_both_certify(rig):
    a, s1, s2, s3, s4, s5 = await counting(rig, servers=5, members=3)
    rig.separate([s1, s2], [s3, s4, s5])
    await rig.set_vsg(s3, s4, s5, only=[s3, s4, s5])
    await until(lambda: s4.is_whole and s5.is_whole)
    b = await rig.client("laptop-2", s4)
    record = await increment(b)
    assert await final_outcome(a, await increment(a)) == "committed"
    assert await outcome(b, record) == refusals.NO_MAJORITY
    rig.topology.heal()
    assert await final_outcome(b, record) == refusals.INVALIDATED
    await settle_at(rig, 2)
    await b.send(await increment(b))


@simulated
async def test_a_lone_survivor_certifies_once_the_others_are_retired(rig):
    a, s1, s2, s3 = await counting(rig)
    await s2.crash()
    await s3.crash()
    await rig.set_vsg(s1)
    record = await increment(a)
    assert await outcome(a, record) == refusals.NO_MAJORITY
    await rig.configure(servers=rig.configuration.servers[:1])
    assert await outcome(a, record) == "committed"


@simulated
async def test_certification_goes_on_after_the_former_members_have_left(rig):
    a, _, s2, s3 = await counting(rig, members=1)
    await rig.set_vsg(s2, s3)
    await rig.converge()
    await a.dial(s3)
    await a.send(await increment(a))
    await settle_at(rig, 2)


async def add_up(rig, number, runs, is_roaming):
    """Adds 1 in each run, rerunning it if it is invalidated. Gives the answers by store id."""
    client = await rig.client(f"laptop-{number}", rig.servers[number])
    answers, record = {}, None
    while list(answers.values()).count("committed") < runs:
        try:
            record = record or await increment(client)
            answer = await outcome(client, record)
        except (LinkDown, Refused):
            answer = None
        if answer in ("committed", refusals.INVALIDATED):
            answers[record], record = answer, None
            await asyncio.sleep(rig.rng.uniform(0, 1 if is_roaming else 0.1))
            continue
        assert is_roaming, answer
        await asyncio.sleep(0.5)
        try:
            await client.dial(rig.rng.choice(rig.servers))
        except (LinkDown, OSError):
            continue
    return client, answers


async def wreak_havoc(rig, work):
    """Each blow falls in one of its victim's commits, where a ruling is most open to it."""
    while not work.done():
        victim, *others = rig.rng.sample(rig.servers, len(rig.servers))
        struck, commits = asyncio.Event(), iter(range(rig.rng.randrange(8), -1, -1))

        def strike(victim=victim, others=others, struck=struck):
            rig.separate([victim], others[: rig.rng.randint(1, len(others))])
            struck.set()

        once(victim, lambda commits=commits: not next(commits), strike)
        blow = asyncio.ensure_future(struck.wait())
        await asyncio.wait([work, blow], return_when=asyncio.FIRST_COMPLETED)
        if blow.cancel():
            victim.replica.listeners.pop()
            return
        fallen = rig.rng.choice([[], [], [victim], [victim], others[:1], rig.servers])
        for server in fallen:
            await server.crash()
        await asyncio.sleep(rig.rng.uniform(0, 12))
        for server in fallen:
            await server.start()
        rig.topology.heal()
        await asyncio.sleep(rig.rng.uniform(0, 3))


def count_up(seed, runs, has_faults, servers=3):
    async def main():
        rig = Rig(seed)
        try:
            await counting(rig, servers)
            work = asyncio.gather(*(add_up(rig, n, runs, has_faults) for n in (1, 2)))
            async with asyncio.timeout(3600):
                if has_faults:
                    await wreak_havoc(rig, work)
                results = await work
            await settle_at(rig, 1 + 2 * runs)
            for client, answers in results:
                await client.dial(rig.rng.choice(rig.servers))
                for record, answer in answers.items():
                    is_applied = rig.servers[0].replica.state.has_applied(record.id)
                    assert is_applied == (answer == "committed")
                for record, answer in rig.rng.sample(list(answers.items()), 3):
                    assert await final_outcome(client, record) == answer
        finally:
            await rig.close()

    clock.run(main())


def test_two_laptops_on_different_replicas_lose_no_increment():
    count_up(seed=0, runs=50, has_faults=False)


@pytest.mark.parametrize("seed", range(2))
def test_no_increment_is_lost_or_doubled_under_partitions_and_crashes(seed):
    count_up(seed, runs=10, has_faults=True)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(2, 42))
def test_the_counter_holds_for_many_seeds(seed):
    count_up(seed, runs=25, has_faults=True, servers=5 if seed % 4 == 0 else 3)
