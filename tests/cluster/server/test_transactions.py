import pytest
from msgspec.structs import replace

from cluster.protocol import refusals
from cluster.protocol.caching import LIST_CHANGES, ListChanges
from cluster.protocol.reintegration import REHEARSE, Rehearse
from cluster.volume import acl, limits
from cluster.volume.ids import ROOT
from cluster.volume.objects import ConflictKind, Place
from cluster.volume.reads import Attribute, ReadAttribute, ReadContent
from cluster.volume.records import Ballot, Remove, Rename, Repair, SetAttributes, Term
from tests.cluster.server.rig import VOLUME, simulated
from tests.cluster.server.transactions import (
    absence,
    build,
    listing_read,
    outcome,
    reading,
    transaction,
)


async def two_users(rig, servers=1, **volume):
    launched = await rig.launch(servers, **volume)
    a = await rig.client("laptop-1", launched[0])
    b = await rig.client("laptop-2", launched[-1], "user-2")
    await a.write("source", b"first")
    await rig.converge()
    return a, b


def conflicts(server):
    state = server.replica.state
    return {place.name.decode(): state.entry(place).conflict.kind for place in state.conflicts()}


@pytest.mark.parametrize("servers", [1, 3])
@simulated
async def test_a_transaction_commits_once_among_plain_records(rig, servers):
    a, _ = await two_users(rig, servers)
    made = a.create("output", b"draft")
    reads = reading(await a.seen("source"))
    renamed = a.record(Rename, replace(await a.seen("source")), Place(ROOT, b"moved"))
    records = (
        a.create("before", b"1"),
        transaction(a, reads, made, renamed),
        a.create("after", b"2"),
    )
    stamp = (await a.call(LIST_CHANGES, ListChanges(VOLUME, b""))).position.stamp
    reply = await a.send(*records, since=stamp)
    assert b"output" in {news.place.name for news in reply.changes.names}
    await a.remove("output")
    await a.send(*records)
    await rig.converge()
    assert rig.servers[-1].files() == {"before": b"1", "moved": b"first", "after": b"2"}
    assert rig.servers[-1].replica.state.has_applied(made.id)


async def _chmod(client):
    await client.send(client.record(SetAttributes, await client.seen("source"), mode=0o600))


async def _rename(client):
    await client.send(client.record(Rename, await client.seen("source"), Place(ROOT, b"moved")))


NAME, CONTENT, ABSENCE, LISTING, MODE, SIZE = range(6)
CHANGES = {
    "edit": (lambda b: b.write("source", b"other"), {CONTENT}, "user-2"),
    "growth": (lambda b: b.write("source", b"longer"), {CONTENT, SIZE}, "user-2"),
    "same bytes": (lambda b: b.write("source", b"first"), set(), ""),
    "chmod": (_chmod, {MODE}, ""),
    "rename": (_rename, {NAME, LISTING}, ""),
    "remove": (lambda b: b.remove("source"), {NAME, CONTENT, LISTING, MODE, SIZE}, "user-2"),
    "absent name": (lambda b: b.write("header", b"new"), {ABSENCE, LISTING}, "user-2"),
    "neighbour": (lambda b: b.write("unrelated", b"new"), {LISTING}, "user-2"),
}


@pytest.mark.parametrize("change", CHANGES)
@simulated
async def test_a_change_fails_only_the_reads_that_it_touches(rig, change):
    a, b = await two_users(rig)
    make_change, failing, user = CHANGES[change]
    source = (await a.listing())["source"]
    reads = [*reading(await a.seen("source")), absence("header"), await listing_read(a)]
    reads += (ReadAttribute.of(source, each) for each in (Attribute.MODE, Attribute.SIZE))
    await make_change(b)
    if failing:
        refusal = (await a.offer(transaction(a, reads, a.create("output", b"stale")))).refusal
        assert refusal.code == refusals.INVALIDATED
        assert {stale.index for stale in refusal.stale} == failing
        assert {stale.by.device for stale in refusal.stale} == {"laptop-2"}
        assert refusal.stale[0].by.user == user
        assert "output" not in await a.listing()
    others = [read for index, read in enumerate(reads) if index not in failing]
    await a.send(transaction(a, others, a.create("output", b"fresh")))


@pytest.mark.parametrize("servers", [1, 3])
@simulated
async def test_an_invalidated_transaction_stays_so_when_its_input_changes_back(rig, servers):
    a, b = await two_users(rig, servers)
    record = await build(a)
    await b.write("source", b"other")
    await rig.converge()
    assert await outcome(a, record) == refusals.INVALIDATED
    await b.write("source", b"first")
    await rig.converge()
    await a.dial(rig.servers[-1])
    assert await outcome(a, record) == refusals.INVALIDATED


@simulated
async def test_a_write_that_would_merge_invalidates_all_of_them(rig):
    a, b = await two_users(rig)
    record = transaction(a, (), a.create("one", b"1"), a.create("two", b"2"))
    await b.write("two", b"2")
    reply = await a.offer(a.create("before", b"0"), record, a.create("after", b"3"))
    assert (reply.admitted, reply.refusal.code) == (1, refusals.INVALIDATED)
    assert reply.refusal.misfit == 1
    assert set(await a.listing()) == {"source", "before", "two"}


@pytest.mark.parametrize("servers", [1, 3])
@simulated
async def test_other_refusals_apply_nothing_and_are_not_final(rig, servers):
    a, b = await two_users(rig, servers, quota_bytes=20)
    record = transaction(a, (), a.create("one", b"1"), a.create("two", bytes(18)))
    assert (await a.offer(record, upload=False)).refusal.code == refusals.INCOMPLETE
    assert await outcome(a, record) == refusals.QUOTA
    await a.remove("source")
    await a.set_acl("", acl.Grant("user-1", acl.ALL), acl.Grant("user-2", acl.LOOKUP))
    assert await outcome(b, transaction(b, (), b.create("three"))) == refusals.FORBIDDEN
    assert await a.listing() == {}
    assert await outcome(a, record) == "committed"


@simulated
async def test_reads_tell_nothing_of_what_the_user_may_not_see(rig):
    a, b = await two_users(rig)
    private = await a.mkdir("private")
    await a.write("secret", b"yes", private)
    await a.set_acl("private", acl.Grant("user-1", acl.ALL))
    seen = await a.seen("secret", private)
    right = *reading(seen), absence("other", private), await listing_read(a, private)
    wrong = ReadContent(seen.fid, b.keep(b"no!")), absence("secret", private)
    refusal = (await b.offer(transaction(b, right + wrong))).refusal
    assert [(stale.index, stale.by) for stale in refusal.stale] == [(n, None) for n in range(6)]


@pytest.mark.parametrize("servers", [1, 3])
@simulated
async def test_a_rehearsal_needs_no_content_and_decides_nothing(rig, servers):
    a, b = await two_users(rig, servers)
    record = await build(b)

    async def rehearse():
        return (await b.call(REHEARSE, Rehearse(VOLUME, record))).refusal

    assert await rehearse() is None
    await b.write("source", b"other")
    assert (await rehearse()).code == refusals.INVALIDATED
    await b.write("source", b"first")
    assert "output" not in await a.listing()
    assert await outcome(b, record) == "committed"
    assert await rehearse() is None


@simulated
async def test_malformed_transactions_are_refused_with_the_cause(rig):
    a, b = await two_users(rig)
    seen, made = await a.seen("source"), a.create("output")
    too_many = [absence("x")] * (limits.MAX_TRANSACTION_READS + 1)
    too_large = [absence("x" * 255)] * 12_000
    for cause, record in {
        "50000 reads": transaction(a, too_many),
        "bytes of reads and writes": transaction(a, too_large),
        "store id twice": transaction(a, (), made, made),
        "two listings": transaction(a, [await listing_read(a)] * 2),
        "is no name": transaction(a, [absence("a/b")]),
        "reserved": transaction(a, (), a.create(".codetta")),
        "settle a conflict": transaction(a, (), a.record(Repair, seen)),
        "another device": transaction(a, (), b.create("theirs")),
        "certifier": a.record(Ballot, Term(9, "server-1"), ()),
    }.items():
        await b.write("mark", cause.encode())
        assert cause in (await a.offer(record)).refusal.message
    assert await outcome(a, transaction(a, too_large[:6000], made)) == "committed"


@pytest.mark.parametrize("only_removes", [False, True])
@simulated
async def test_a_plain_write_that_resolution_puts_first_is_reported(rig, only_removes):
    a, b = await two_users(rig, servers=3)
    s1, s2, s3 = rig.servers
    await a.write("other", b"1")
    await rig.converge()
    rig.separate([s1, s2], [s3])
    await b.write("source", b"unseen")
    await a.send(await build(a, "other", "report"))
    if only_removes:
        reads = reading(await a.seen("source"))
        await a.send(transaction(a, reads, a.record(Remove, await a.seen("other"))))
    else:
        await a.send(await build(a))
    rig.topology.heal()
    await rig.converge()
    suspect = "source" if only_removes else "output"
    assert conflicts(s3) == {suspect: ConflictKind.STALE}
    assert s3.files()["source"] == b"unseen"
    await b.send(b.record(Repair, await b.seen(suspect)))
    assert conflicts(s3) == {}
