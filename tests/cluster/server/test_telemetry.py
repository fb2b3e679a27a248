import asyncio

from msgspec import msgpack

from cluster.protocol import refusals
from cluster.protocol.reports import (
    COLLECT_REPORTS,
    MAX_REPORT_BYTES,
    MAX_SUBMISSION_BYTES,
    SUBMIT_REPORTS,
    TOO_MANY,
    CacheReport,
    Cursor,
    Report,
    Submission,
)
from cluster.server.telemetry import spool
from tests.cluster.server.rig import refusal_of, simulated


def report(number=0, volumes=(), later=()):
    fields = msgpack.decode(
        msgpack.encode(Report(b"run-01", number, (0, 0, 0), (), (), CacheReport(0, 1), uptime_ms=1))
    )
    fields[4] = volumes
    return msgpack.encode([*fields, *later])


def submit(client, *bodies, age_s=0):
    return client.call(SUBMIT_REPORTS, msgpack.encode(Submission([(age_s, b) for b in bodies])))


async def collect(rig, cursor=None):
    return await (await rig.control(rig.servers[0])).call(COLLECT_REPORTS, cursor or Cursor())


@simulated
async def test_reports_are_kept_under_the_certificates_name_until_the_cursor_passes(rig):
    await rig.launch(1)
    client = await rig.client("laptop-1", rig.servers[0])
    await submit(client, report(0), report(1, later=["a newer release's field"]), age_s=100)
    await asyncio.sleep(20)
    page = await collect(rig)
    assert [(r.device, r.user, round(r.age_s)) for r in page.reports] == 2 * [
        ("laptop-1", "user-1", 120)
    ]
    assert len((await collect(rig)).reports) == 2
    assert (await collect(rig, page.cursor)).reports == ()
    assert (await collect(rig)).reports == ()


@simulated
async def test_a_cursor_from_before_a_restart_forgets_nothing(rig):
    await rig.launch(1)
    await submit(await rig.client("laptop-1", rig.servers[0]), report())
    cursor = (await collect(rig)).cursor
    await rig.servers[0].crash(power_cut=False)
    await rig.servers[0].start()
    assert len((await collect(rig, cursor)).reports) == 1


@simulated
async def test_bad_reports_are_dropped_and_counted_and_their_neighbours_kept(rig):
    await rig.launch(1)
    client = await rig.client("laptop-1", rig.servers[0])
    bad = [
        b"\xc1",
        report(volumes=[[1, 0, [3]]]),
        report(volumes=[[1, 0, [], None, -1]]),
        report(later=[bytes(MAX_REPORT_BYTES)]),
    ]
    await submit(client, *bad, report())
    for request in b"\xc1", bytes(MAX_SUBMISSION_BYTES + 1):
        assert await refusal_of(client.call(SUBMIT_REPORTS, request)) == refusals.INVALID
    page = await collect(rig)
    assert ([each.body for each in page.reports], page.dropped) == ([report()], {"laptop-1": 6})


@simulated
async def test_a_flood_is_refused_and_costs_no_other_device_a_report(rig, monkeypatch):
    monkeypatch.setattr(spool, "MAX_DEVICE_BYTES", 40_000)
    await rig.launch(1)
    noisy, calm = (
        await rig.client("laptop-1", rig.servers[0]),
        await rig.client("laptop-2", rig.servers[0]),
    )
    outcomes = await asyncio.gather(
        *(submit(noisy, report(n)) for n in range(300)), return_exceptions=True
    )
    refused = [outcome.code for outcome in outcomes if outcome]
    assert set(refused) == {TOO_MANY}
    await asyncio.sleep(100)
    assert await refusal_of(submit(noisy, *map(report, range(400)))) == TOO_MANY
    await submit(calm, report())
    page = await collect(rig)
    assert page.dropped == {"laptop-1": len(refused)}
    assert page.reports[-1].device == "laptop-2"
    await collect(rig, page.cursor)
    await submit(noisy, *map(report, range(400)))


@simulated
async def test_only_laptops_report_and_only_the_control_plane_collects(rig):
    await rig.launch(1)
    laptop, control = (
        await rig.client("laptop-1", rig.servers[0]),
        await rig.control(rig.servers[0]),
    )
    assert await refusal_of(laptop.call(COLLECT_REPORTS, Cursor())) == refusals.UNAUTHORISED
    assert await refusal_of(submit(control, report())) == refusals.UNAUTHORISED


@simulated
async def test_a_server_counts_write_sharing_and_resolutions(rig):
    await rig.launch(2)
    first = await rig.client("laptop-1", rig.servers[0])
    second = await rig.client("laptop-2", rig.servers[0], user="user-2")
    await first.write("notes", b"0")
    for n, client in enumerate((first, first, second)):
        await client.send(client.store(await client.seen("notes"), b"edit %d" % n))
    counts = (await collect(rig)).counts
    assert (counts.rewrites, counts.shared_rewrites, counts.resolutions) == (3, 1, 0)
    assert counts.operations >= 7
    far = await rig.client("laptop-3", rig.servers[1])
    await rig.converge()
    rig.separate([rig.servers[0]], [rig.servers[1]])
    await far.write("far", b"x")
    for n in range(3):
        await first.write(f"near-{n}", b"y")
    rig.topology.heal()
    await rig.converge()
    assert (await collect(rig)).counts.resolutions == 1
