import asyncio
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import pytest

from cluster.protocol.reports import SUBMIT_REPORTS, Connectivity, Settlement, TransactionCounts
from tests.cluster.server.rig import simulated, until
from tests.simulation.laptop import laptops, sync
from tests.venus_agent.hoard.scene import errno_of, hoard, walk
from tests.venus_agent.repair.conflicts import clash, repair
from tests.venus_agent.telemetry.watch import collect, now_s, reporting_laptops, switch_on
from tests.venus_agent.transactions.work import copying, run
from tests.venus_agent.weak.links import is_sent, noise, set_mode, slow_down, text, traffic
from venus_agent.control.messages.repair import Rule
from venus_agent.feed import Feed
from venus_agent.repair.resolvers import Resolvers
from venus_agent.repair.rulebook import Rulebook
from venus_agent.telemetry import spool
from venus_agent.telemetry.sender import QUIET_S

YEAR_NS = 365 * 86400 * 10**9


def chunks(heard):
    return [chunk for each in heard for chunk in each.report.chunks]


def usage(heard, name):
    return sum(getattr(v.usage, name) for each in heard for v in each.report.volumes if v.usage)


@simulated
async def test_time_offline_appears_afterwards_with_its_backlog(rig):
    (a,) = await reporting_laptops(rig, servers=2)
    await asyncio.sleep(30)
    a.set_link("down")
    left_s = now_s()
    await a.write("a secret name", b"secret words" * 100)
    await asyncio.sleep(900)
    a.set_link("up")
    await asyncio.sleep(120)
    heard = await collect(rig)
    states = [state for state, _ in groupby(each.report.state for each in heard)]
    assert states == [Connectivity.CONNECTED, Connectivity.DISCONNECTED, Connectivity.CONNECTED]
    away = [each for each in heard if each.report.state is Connectivity.DISCONNECTED]
    assert away[0].at_s == pytest.approx(left_s, abs=4)
    volume = away[-1].report.volumes[0]
    assert (volume.pending_records, volume.pending_bytes, volume.avsg) == (1, 1200, ())
    assert volume.oldest_change_s == pytest.approx(away[-1].at_s - left_s, abs=2)
    assert sum(each.report.spent_s[2] for each in heard) == pytest.approx(900, abs=30)
    last = heard[-1].report
    assert {last.links[n].server for n in last.volumes[0].avsg} == {"server-1", "server-2"}
    assert last.volumes[0].pending_records == 0
    assert not any(b"secret" in each.body for each in heard)


@simulated
async def test_a_wrong_clock_that_is_put_right_moves_no_report(rig):
    (a,) = await laptops(rig, 1)
    await a.stop()
    a.skew_ns = -3 * YEAR_NS
    a.set_link("down")
    a.start()
    switch_on(a)
    started_s = now_s()
    await asyncio.sleep(100)
    wrong_ns = a.venus.host.now_ns
    object.__setattr__(a.venus.host, "now_ns", lambda: wrong_ns() + 3 * YEAR_NS)
    await asyncio.sleep(400)
    await a.crash()
    await asyncio.sleep(1000)
    a.skew_ns = 0
    a.set_link("up")
    a.start()
    switch_on(a)
    await asyncio.sleep(30)
    moments_s = [each.at_s - started_s for each in await collect(rig)]
    assert moments_s[:3] == pytest.approx([0, 300, 1500], abs=5)


@simulated
async def test_a_report_whose_reply_was_lost_is_resent_under_the_same_number(rig):
    (a,) = await reporting_laptops(rig)
    rig.world.lose_next_reply(a.name, SUBMIT_REPORTS)
    await asyncio.sleep(60)
    first, second = [each for each in await collect(rig) if each.report.number == 0]
    assert first.body == second.body
    assert first.at_s == pytest.approx(second.at_s, abs=1)


@simulated
async def test_chunks_tell_what_optimisation_deltas_and_compression_saved(rig):
    (a,) = await reporting_laptops(rig)
    await slow_down(a, 64_000)
    await asyncio.sleep(200)
    await collect(rig)
    for seed in range(3):
        await a.write("paper", text(60_000, seed))
    await a.sync()
    await a.write("paper", text(60_000, 2) + b"one more line")
    await a.sync()
    await asyncio.sleep(60)
    whole, edit = chunks(await collect(rig))
    assert (whole.records, whole.cancelled_records, whole.cancelled_bytes) == (1, 2, 120_000)
    assert whole.content_bytes == whole.novel_bytes == 60_000 > 2 * whole.wire_bytes
    assert whole.bandwidth_bps == pytest.approx(64_000, rel=0.2)
    assert whole.duration_ms == pytest.approx(whole.wire_bytes * 8 / 64, rel=0.3)
    assert edit.content_bytes == 60_013
    assert edit.novel_bytes == edit.wire_bytes < 1000


@simulated
async def test_a_chunk_that_the_link_cut_short_is_told_as_interrupted(rig):
    (a,) = await reporting_laptops(rig)
    a.set_link("up", 2e6)
    await a.write("film", noise(1_000_000))
    await asyncio.sleep(1)
    a.set_link("down")
    await asyncio.sleep(5)
    a.set_link("up")
    await asyncio.sleep(90)
    outcomes = [(chunk.failure, chunk.records) for chunk in chunks(await collect(rig))]
    assert outcomes == [("interrupted", 0), ("", 1)]


@simulated
async def test_a_burst_of_batches_is_summed_and_loses_no_record(rig):
    (a,) = await reporting_laptops(rig)
    for n in range(40):
        await a.write(f"file-{n}", b"x")
        await until(lambda: is_sent(a))
    await asyncio.sleep(30)
    listed = chunks(await collect(rig))
    assert sum(chunk.records for chunk in listed) == sum(chunk.batches for chunk in listed) == 40
    assert len(listed) < 40


@simulated
async def test_each_conflict_is_told_once_with_how_it_was_settled(rig):
    a, b = await reporting_laptops(rig, 2)
    rulebook = Rulebook(b.venus.host.disk, Path("/state"))
    rulebook.set([Rule("*.md", "merge")], [])
    Resolvers(b.venus, rulebook, Feed(b.venus))
    await clash(a, b, "ruled.md", "here", "there", "left")
    await asyncio.sleep(20)
    await repair(b, "here", "mine")
    await repair(a, "there", "mine")
    await sync(a, b)
    await asyncio.sleep(20)
    await b.restart()
    switch_on(b)
    await asyncio.sleep(30)
    told = [(each.device, news) for each in await collect(rig) for news in each.report.conflicts]
    assert {device for device, _ in told} == {b.name}
    opened = [news.key for _, news in told if news.settlement is Settlement.OPEN]
    settled = {news.key: news.settlement for _, news in told if news.settlement}
    assert len(opened) == len(set(opened)) == 4
    assert settled.keys() < set(opened)
    assert sorted(settled.values()) == list(Settlement)[1:]


@simulated
async def test_hits_misses_breaks_validations_and_the_hoard_are_counted(rig):
    a, b = await reporting_laptops(rig, 2)
    for name in "xyz":
        await a.write(name, noise(5000, name))
    await sync(a, b)
    await b.listdir()
    for _ in range(3):
        await b.read("x")
    b.set_link("down")
    await asyncio.sleep(5)
    await errno_of(b.read("y"))
    hoard(b, "x")
    hoard(b, "z")
    await asyncio.sleep(40)
    b.set_link("up")
    await b.sync()
    await walk(b)
    await asyncio.sleep(90)
    heard = await collect(rig, b.name)
    counts = [usage(heard, name) for name in ("opens", "fetches", "offline_misses")]
    assert counts == [3, 1, 1]
    assert usage(heard, "breaks") >= 1 == usage(heard, "current_validations")
    coverage = [
        (each.report.cache.hoarded_files, each.report.cache.missing_files) for each in heard
    ]
    assert [counts for counts, _ in groupby(coverage)] == [(0, 0), (2, 1), (2, 0)]


@simulated
async def test_a_backlog_of_reports_drains_within_two_percent_of_a_modem(rig):
    (a,) = await reporting_laptops(rig)
    await slow_down(a, 9600)
    for _ in range(500):
        a.telemetry.reporter.report()
    set_mode(a, "metered")
    await asyncio.sleep(60)
    await collect(rig)
    set_mode(a, "auto")
    with traffic(rig, a) as used:
        await asyncio.sleep(900)
    assert len(await collect(rig)) > 50
    assert used.bytes * 8 / 900 < 0.02 * 9600


@simulated
async def test_a_modem_that_is_still_taken_for_a_lan_is_spared_too(rig):
    async def cost_bytes(laptop):
        await slow_down(laptop, 20e6, 0.001)
        laptop.set_link("up", 9600, 0.02)
        with traffic(rig, laptop) as used:
            for number in range(100):
                await laptop.write(laptop.name, b"save %d" % number)
                await laptop.read(laptop.name)
                await asyncio.sleep(5)
        laptop.set_link("down")
        return used.bytes

    silent, reporting = await laptops(rig, 2)
    plain_bytes = await cost_bytes(silent)
    switch_on(reporting)
    share = (await cost_bytes(reporting) - plain_bytes) * 8 / 500 / 9600
    assert 0 < share < 0.02


@simulated
async def test_nothing_is_sent_just_after_a_reconnection_and_little_when_idle(rig):
    (a,) = await reporting_laptops(rig)
    await asyncio.sleep(60)
    a.set_link("down")
    await asyncio.sleep(60)
    await collect(rig)
    a.set_link("up")
    await a.sync()
    await asyncio.sleep(QUIET_S - 1)
    assert await collect(rig) == []
    await asyncio.sleep(60)
    assert await collect(rig)
    await asyncio.sleep(900)
    assert len(await collect(rig)) == 3


@simulated
async def test_a_metered_link_carries_reports_only_when_asked(rig):
    (a,) = await reporting_laptops(rig)
    set_mode(a, "metered")
    await a.write("notes", b"text")
    await asyncio.sleep(1000)
    await a.sync()
    await asyncio.sleep(60)
    assert await collect(rig) == []
    assert await a.telemetry.report_now() == len(await collect(rig)) > 3


@simulated
async def test_a_full_spool_loses_its_oldest_reports(rig, monkeypatch):
    monkeypatch.setattr(spool, "MAX_BYTES", 2000)
    (a,) = await reporting_laptops(rig)
    for _ in range(200):
        a.telemetry.reporter.report()
    await a.telemetry.report_now()
    heard = await collect(rig)
    assert 1900 < sum(len(each.body) for each in heard) <= 2000
    assert [each.report.number for each in heard] == list(range(201 - len(heard), 201))


@simulated
async def test_a_damaged_spool_is_begun_afresh(rig):
    (a,) = await laptops(rig, 1)
    a.disk.open("reports.db", create=True).write(0, b"not a database" * 500)
    switch_on(a)
    await asyncio.sleep(30)
    assert await collect(rig)


@simulated
async def test_reports_leave_the_last_of_the_disk_to_files(rig):
    (a,) = await laptops(rig, 1)
    a.venus.settings = replace(a.venus.settings, disk_reserve_bytes=1 << 60)
    switch_on(a)
    await asyncio.sleep(30)
    assert not a.disk.exists("reports.db")


@simulated
async def test_transactions_are_reported_as_counts_and_nothing_more(rig):
    a, b = await reporting_laptops(rig, 2)
    await a.write("secret-input", b"first")
    await run(a, copying("secret-input", "secret-1"))
    await sync(a, b)
    a.set_link("down")
    await run(a, copying("secret-input", "secret-2"))
    await b.write("secret-input", b"second")
    await asyncio.sleep(30)
    a.set_link("up")
    await asyncio.sleep(60)
    heard = await collect(rig)
    counts = [each.report.transactions for each in heard if each.device == a.name]
    assert TransactionCounts(pending=1, committed=1) in counts
    assert counts[-1] == TransactionCounts(needing_repair=1, committed=1)
    assert not any(b"secret" in each.body or b"copy" in each.body for each in heard)
