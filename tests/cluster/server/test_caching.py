import asyncio
from dataclasses import replace

import pytest

from cluster.protocol import caching, refusals
from cluster.protocol.caching import (
    LIST_CHANGES,
    MAX_PAGE_ROWS,
    VALIDATE,
    Break,
    ListChanges,
    NameProbe,
    ObjectProbe,
    Standing,
    Validate,
    Watch,
)
from cluster.protocol.transfer import FIND_MISSING, FileVersion, FindMissing, Want
from cluster.volume.ids import ROOT
from cluster.volume.objects import Place
from cluster.volume.records import Repair, Seen
from cluster.volume.view import fingerprint, listing_fingerprint
from rpc2.emulation import LinkState, Mode
from tests.cluster.server.rig import SETTINGS, VOLUME, refusal_of, simulated


async def pair(rig, **options):
    """Two clients, of which the second has a callback at the stamp returned."""
    (server,) = await rig.launch(**options)
    writer, reader = await rig.client("laptop-1", server), await rig.client("laptop-2", server)
    return writer, reader, await renew(reader)


async def renew(client):
    return (await client.call(LIST_CHANGES, ListChanges(VOLUME, b""))).position.stamp


async def breaks_of(client):
    await asyncio.sleep(1)
    breaks, client.breaks = client.breaks, []
    return breaks


def names_in(changes):
    return [news.place.name for news in changes.names]


@simulated
async def test_validation_grants_a_callback_that_breaks_once(rig):
    writer, reader, old = await pair(rig)
    new = (await writer.write("a", b"1")).position.stamp
    await writer.dial(rig.servers[0])
    await reader.dial(rig.servers[0])
    await breaks_of(reader)
    reply = await reader.call(VALIDATE, Validate(0, ((VOLUME, old), (VOLUME, new), (9, new))))
    assert reply.standings == (Standing.STALE, Standing.CURRENT, Standing.UNAVAILABLE)
    assert reply.atlas.groups == ("staff",)
    assert (await reader.call(VALIDATE, Validate(reply.atlas.number))).atlas is None
    await writer.write("b", b"2")
    await writer.write("c", b"3")
    assert await breaks_of(reader) == [Break(VOLUME)]


@simulated
async def test_a_writer_hears_of_others_changes_and_keeps_its_callback(rig):
    other, writer, stamp = await pair(rig)
    await other.write("theirs", b"1")
    await breaks_of(writer)
    reply = await writer.send(writer.create("mine"), since=stamp)
    assert names_in(reply.changes) == [b"theirs"]
    reply = await writer.send(writer.create("more"), since=reply.position.stamp)
    assert (reply.changes.names, reply.changes.objects) == ((), ())
    assert await breaks_of(writer) == []
    await other.write("theirs", b"2")
    assert await breaks_of(writer) == [Break(VOLUME)]


@simulated
async def test_a_writer_is_shown_the_result_of_a_surprise(rig):
    other, writer, _ = await pair(rig)
    stamp = (await other.write("a", b"theirs")).position.stamp
    reply = await writer.send(writer.create("b"), writer.create("a", b"mine"), since=stamp)
    assert reply.surprises == (1,)
    (news,) = (news for news in reply.changes.names if news.binding)
    assert (news.place.name, news.conflict.shown) == (b"a", 1)


@simulated
async def test_writers_in_one_commit_hear_of_each_other(rig):
    rig.world.hop_s = lambda: 0.001
    a, b, stamp = await pair(rig)
    await asyncio.sleep(1)
    replies = await asyncio.gather(*(c.send(c.create(c.name), since=stamp) for c in (a, b)))
    assert replies[0].position == replies[1].position
    assert [names_in(reply.changes) for reply in replies] == [[b"laptop-2"], [b"laptop-1"]]


@simulated
async def test_pages_of_changes_lose_nothing_while_the_volume_changes(rig):
    writer, reader, stamp = await pair(rig)
    await writer.send(*(writer.create(f"{n}") for n in range(600)))
    assert (await reader.send(reader.create("own"), since=stamp)).changes is None
    await breaks_of(reader)
    objects, cursor = {}, 0
    for number in range(600):
        page = await reader.call(LIST_CHANGES, ListChanges(VOLUME, stamp, cursor, limit=70))
        objects |= {news.fid: news.object for news in page.objects}
        if not (cursor := page.cursor):
            break
        assert page.remaining > 0
        await writer.write(f"{number}", b"changed again")
    state = rig.servers[0].replica.state
    assert len(objects) == 602
    assert all(obj == state.object(fid) for fid, obj in objects.items())
    assert await breaks_of(reader) == [], "only the last page grants a callback"


@simulated
async def test_a_forgotten_or_foreign_stamp_is_unknown(rig):
    writer, reader, old = await pair(rig, settings=replace(SETTINGS, remembered_ticks=40))
    for number in range(30):
        recent = (await writer.write(f"{number}", b"")).position.stamp
    for since, glimpses, unknown in (old, (), True), (recent, (), False), (recent, (b"x",), True):
        changes = await reader.call(LIST_CHANGES, ListChanges(VOLUME, since, glimpses=glimpses))
        assert changes.unknown == unknown
    assert len(rig.servers[0].replica.journal.since(0, 1000)) <= 80


@simulated
async def test_a_stamp_from_before_a_rollback_serves_nowhere(rig):
    writer, _, _ = await pair(rig)
    (server,) = rig.servers
    yesterday = server.disk.clone()
    stamp = (await writer.write("a", b"1")).position.stamp
    seen = await writer.seen("a")
    await server.restart_on(yesterday)
    await writer.dial(server)
    await writer.write("b", b"2")
    assert (await writer.call(LIST_CHANGES, ListChanges(VOLUME, stamp))).unknown
    probes = (ObjectProbe(seen.fid, b"", seen.version),), (NameProbe(seen.place, seen.version),)
    reply = await writer.call(caching.INSPECT, caching.Inspect(VOLUME, *probes))
    assert (reply.behind_objects, reply.behind_names) == ((seen.fid,), (seen.place,))
    assert reply.objects == reply.names == ()


@simulated
async def test_inspection_reports_what_differs(rig):
    writer, _, _ = await pair(rig)
    for name in "same", "edited", "removed":
        await writer.write(name, b"1")
    state = rig.servers[0].replica.state
    cached = {name: state.object(obj.fid) for name, obj in (await writer.listing()).items()}
    listing = listing_fingerprint((name.encode(), obj.fid) for name, obj in cached.items())
    probes = [ObjectProbe(obj.fid, fingerprint(obj), obj.version) for obj in cached.values()]
    probes.append(ObjectProbe(ROOT, fingerprint(state.object(ROOT)), listing=listing))
    request = caching.Inspect(VOLUME, tuple(probes))
    reply = await writer.call(caching.INSPECT, request)
    assert reply.objects == reply.listings == ()
    await writer.write("edited", b"2")
    await writer.remove("removed")
    reply = await writer.call(caching.INSPECT, request)
    assert {news.fid: bool(news.object) for news in reply.objects} == {
        cached["edited"].fid: True,
        cached["removed"].fid: False,
        ROOT: True,
    }
    assert reply.listings == (ROOT,)


@simulated
async def test_inspection_judges_every_probe_of_an_object(rig):
    writer, _, _ = await pair(rig)
    current = fingerprint(rig.servers[0].replica.state.object(ROOT))
    probes = (
        ObjectProbe(ROOT, current, listing=b"outdated"),
        ObjectProbe(ROOT, current, writer.writer.store_id()),
        ObjectProbe(ROOT, b"other"),
    )
    reply = await writer.call(caching.INSPECT, caching.Inspect(VOLUME, probes))
    assert (reply.listings, reply.behind_objects, reply.objects) == ((ROOT,), (ROOT,), ())


@simulated
async def test_a_watch_covers_its_directories_those_listed_later_and_conflicts(rig):
    writer, reader, _ = await pair(rig)
    watched, listed, other = [await writer.mkdir(name) for name in ("watched", "listed", "other")]
    await reader.call(caching.WATCH, Watch(VOLUME, (watched,)))
    await reader.listing(listed)

    async def heard_of(*records):
        stamp = await renew(reader)
        await breaks_of(reader)
        await writer.send(*records)
        names = names_in(await reader.call(LIST_CHANGES, ListChanges(VOLUME, stamp)))
        assert bool(await breaks_of(reader)) == bool(names)
        return names

    assert await heard_of(writer.create("a", b"1", other)) == []
    assert await heard_of(writer.create("b", b"1", watched)) == [b"b"]
    assert await heard_of(writer.create("c", b"1", listed)) == [b"c"]
    kept = await writer.seen("a", other)
    assert b"a" in await heard_of(writer.create("a", b"2", other))
    dropped = await writer.seen("a", other)
    assert b"a" in await heard_of(writer.record(Repair, kept, kept.content, (dropped,)))
    await reader.call(caching.WATCH, Watch(VOLUME, None))
    assert await heard_of(writer.create("d", b"1", other)) == [b"d"]


@pytest.mark.parametrize(
    ("link", "least_s", "most_s"),
    [
        (LinkState(), 0.3, 0.4),
        (LinkState(delay_s=0.2), 0, 0.15),
        (LinkState(Mode.BLACKHOLE), 0, SETTINGS.strong_wait_s + 0.1),
    ],
    ids=["well connected", "weak", "dead"],
)
@simulated
async def test_a_strong_write_waits_only_for_a_well_connected_client(rig, link, least_s, most_s):
    writer, reader, _ = await pair(rig)
    rig.topology.set_link(reader.name, replace(link, mode=Mode.UP))
    await reader.dial(rig.servers[0])
    await renew(reader)
    await asyncio.sleep(5)
    rig.topology.set_link(reader.name, link)
    reader.break_delay_s = 0.3
    began_s = asyncio.get_running_loop().time()
    await writer.send(writer.create("a"), strong=True)
    await writer.send(writer.create("b"), strong=True)
    assert least_s <= asyncio.get_running_loop().time() - began_s <= most_s


@simulated
async def test_listings_come_in_pages(rig):
    writer, reader, _ = await pair(rig)
    small = await writer.mkdir("small")
    await writer.send(*(writer.create(f"{n}") for n in range(MAX_PAGE_ROWS)))
    await writer.write("inside", b"", small)
    assert len(await reader.listing()) == MAX_PAGE_ROWS + 1
    request = caching.ListDirectories(VOLUME, (small, bytes(range(12)), ROOT))
    first, unknown = await reader.call(caching.LIST_DIRECTORIES, request)
    assert ([name for name, _ in first.entries], unknown) == ([b"inside"], None)
    assert first.entries[0][1].object.links == ()


@simulated
async def test_large_objects_shorten_a_page(rig):
    writer, reader, stamp = await pair(rig)
    for start in range(0, 300, 100):
        xattrs = ((b"user.a", bytes(60_000)),)
        await writer.send(*(writer.create(f"{start + n}", xattrs=xattrs) for n in range(100)))
    assert len(await reader.listing()) == 300
    assert (await reader.call(LIST_CHANGES, ListChanges(VOLUME, stamp))).cursor


@simulated
async def test_a_removed_directory_is_gone_and_an_unknown_one_is_behind(rig):
    writer, reader, _ = await pair(rig)
    directory = await writer.mkdir("d")
    await writer.remove("d")
    assert await refusal_of(reader.listing(directory)) == refusals.GONE
    assert await refusal_of(reader.listing(writer.writer.fid())) == refusals.BEHIND
    assert await refusal_of(reader.listing(snapshot="none")) == refusals.GONE


@simulated
async def test_every_version_of_a_conflict_and_of_history_can_be_read(rig):
    a, b, _ = await pair(rig)
    await a.write("f", b"base")
    base = await a.seen("f")
    await a.send(a.store(base, b"from a"))
    await b.send(b.store(base, b"from b"))
    (conflict,) = (await a.call(caching.LIST_CONFLICTS, caching.ListConflicts(VOLUME))).conflicts
    versions = [Seen.of(obj, conflict.place) for obj in conflict.versions]
    assert [await a.read(seen) for seen in (*versions, base)] == [b"from a", b"from b", b"base"]
    history = await a.call(caching.LIST_HISTORY, caching.ListHistory(VOLUME, Place(ROOT, b"f")))
    assert [past.object.content for past in history.versions] == [base.content]


@pytest.mark.parametrize("level", [0, 9])
@simulated
async def test_a_large_file_is_fetched_by_its_tree(rig, level):
    writer, reader, _ = await pair(rig)
    await writer.write("large", data := rig.rng.randbytes(3_000_000) + bytes(1_000_000))
    seen = await reader.seen("large")
    assert await reader.read(seen, level=level) == data
    version = FileVersion(seen.fid, seen.place, seen.content)
    assert await reader.fetch(version, [Want(0, len(data))]) == ({}, ((0, refusals.INVALID),))
    request = FindMissing(VOLUME, seen.content.root + bytes(32))
    assert await reader.call(FIND_MISSING, request) == b"\0\1"


@simulated
async def test_a_small_edit_is_fetched_as_a_delta(rig):
    writer, reader, _ = await pair(rig)
    await writer.write("f", old := rig.rng.randbytes(15_000))
    base = (await reader.seen("f")).content
    await writer.write("f", old + b"one line")
    seen = await reader.seen("f")
    before = reader.connection.bytes_received
    version = FileVersion(seen.fid, seen.place, seen.content)
    chunks, _ = await reader.fetch(version, [Want(0, 0, 0)], base, known={base.root: old})
    assert list(chunks.values()) == [old + b"one line"]
    assert reader.connection.bytes_received - before < 300
