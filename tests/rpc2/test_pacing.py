"""All times here are virtual."""

import asyncio

import pytest

from rpc2 import LinkDown, Priority
from rpc2.estimates import RateMeter
from tests.rpc2.rig import ECHO, FETCH, connect, download, noise, simulated, timed, upload

FOREVER = 10**9


async def miss_s(connection, samples=5):
    """The longest that a small fetch takes."""
    times_s = []
    for _ in range(samples):
        await asyncio.sleep(3.3)
        times_s.append(await timed(connection.call(FETCH, 500)))
    return max(times_s)


@pytest.mark.parametrize("transfer", [upload, download])
@pytest.mark.parametrize(
    ("rate_bps", "delay_s", "duration_s"),
    [(9600, 0, 60), (9600, 0.6, 60), (64e3, 0.1, 30), (2e6, 0.05, 10), (100e6, 0.005, 3)],
)
@simulated
async def test_a_transfer_fills_the_link(transfer, rate_bps, delay_s, duration_s):
    _, connection = await connect(rate_bps, delay_s)
    taken_s = await timed(transfer(connection, 20, int(rate_bps / 8 * duration_s / 20)))
    assert duration_s / taken_s >= 0.9


@pytest.mark.parametrize(
    ("rate_bps", "delay_s"), [(9600, 0), (9600, 0.6), (64e3, 0.1), (2e6, 0.6), (100e6, 0.05)]
)
@simulated
async def test_both_ends_know_the_rate_after_ten_seconds(rate_bps, delay_s):
    rig, connection = await connect(rate_bps, delay_s)
    assert connection.estimates.send_bps is None
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(upload(connection, FOREVER, 100_000), 10)
    assert connection.estimates.send_bps == pytest.approx(rate_bps, rel=0.2)
    assert rig.accepted[0].estimates.receive_bps == pytest.approx(rate_bps, rel=0.2)
    assert connection.estimates.receive_bps is None


@simulated
async def test_small_calls_measure_the_round_trip_and_no_rate():
    _, connection = await connect(2e6, delay_s=0.1)
    await miss_s(connection, samples=20)
    assert connection.estimates.rtt_s == pytest.approx(0.2, rel=0.1)
    assert (connection.estimates.send_bps, connection.estimates.receive_bps) == (None, None)


@simulated
async def test_a_peer_that_pauses_now_and_then_is_not_taken_for_a_modem():
    rig, connection = await connect(delay_s=0.02)
    for _ in range(10):
        rig.set_link(delay_s=0.05)  # so that the second call seems to queue behind the first
        calls = [asyncio.create_task(connection.call(ECHO, noise(1370)))]
        await asyncio.sleep(0.01)
        calls.append(asyncio.create_task(connection.call(ECHO, noise(1370))))
        await asyncio.sleep(0.045)  # only the first has arrived
        rig.set_link(delay_s=0.02, mode="blackhole")
        await asyncio.sleep(0.6)
        rig.set_link(delay_s=0.02)
        await asyncio.gather(*calls)
        await asyncio.sleep(1)
    assert connection.estimates.send_bps is None


@simulated
async def test_a_slow_sender_is_not_taken_for_a_slow_link():
    _, connection = await connect(10e6, delay_s=0.01)
    for _ in range(20):
        await upload(connection, 1, 50_000)
        await asyncio.sleep(1)
    assert connection.estimates.send_bps == pytest.approx(10e6, rel=0.2)


@pytest.mark.parametrize(
    ("transfer", "priority"),
    [
        (upload, Priority.REINTEGRATION),
        (download, Priority.HOARDING),
        (download, Priority.FOREGROUND),
    ],
)
@simulated
async def test_a_miss_waits_under_a_second_behind_a_transfer_at_64k(transfer, priority):
    _, connection = await connect(64e3, delay_s=0.05)
    idle_s = await miss_s(connection)
    background = asyncio.create_task(transfer(connection, FOREVER, 1_000_000, priority))
    assert await miss_s(connection, samples=15) - idle_s < 1
    background.cancel()


@simulated
async def test_connections_that_share_a_link_do_not_outbid_each_other():
    rig, connection = await connect(64e3, delay_s=0.05)
    uploads = []
    for each in (connection, await rig.dial(), await rig.dial()):
        uploads.append(asyncio.create_task(upload(each, FOREVER, 10_000)))
        await asyncio.sleep(7)
    early_s = await miss_s(connection, samples=25)
    late_s = await miss_s(connection, samples=40)
    assert late_s <= early_s
    assert late_s < 2.5
    assert not any(task.done() for task in uploads)


@simulated
async def test_a_higher_priority_takes_the_link():
    _, connection = await connect(1e6)
    background = asyncio.create_task(upload(connection, FOREVER, 100_000, Priority.TELEMETRY))
    await asyncio.sleep(5)
    assert await timed(upload(connection, 10, 125_000, Priority.REINTEGRATION)) < 11
    background.cancel()


@pytest.mark.parametrize(
    ("before", "after"),
    [((1e6, 0), (1e6, 0.6)), ((9600, 0), (1e6, 0.05)), ((1e6, 0.01), (64e3, 0.01))],
    ids=["longer", "faster", "slower"],
)
@simulated
async def test_a_transfer_follows_a_link_that_changes(before, after):
    rig, connection = await connect(*before)
    background = asyncio.create_task(upload(connection, FOREVER, 4000))
    await asyncio.sleep(10)
    rig.set_link(*after)
    await asyncio.sleep(20)
    start_bytes = rig.server.uploaded_bytes
    await asyncio.sleep(20)
    assert (rig.server.uploaded_bytes - start_bytes) * 8 / 20 >= 0.9 * after[0]
    assert connection.estimates.send_bps == pytest.approx(after[0], rel=0.2)
    background.cancel()


@simulated
async def test_an_upload_finds_a_longer_path_during_a_download():
    rig, connection = await connect(2e6)
    transfers = [
        asyncio.create_task(each(connection, FOREVER, 50_000)) for each in (upload, download)
    ]
    await asyncio.sleep(3)
    rig.set_link(2e6, delay_s=0.3)
    await asyncio.sleep(15)
    start_bytes = rig.server.uploaded_bytes
    await asyncio.sleep(10)
    assert (rig.server.uploaded_bytes - start_bytes) * 8 / 10 >= 0.9 * 2e6
    assert not any(transfer.done() for transfer in transfers)


@simulated
async def test_a_link_that_became_a_modem_while_resting_is_not_flooded():
    rig, connection = await connect()
    await upload(connection, 10, 1_000_000)
    rig.set_link(9600)
    await asyncio.sleep(1)
    background = asyncio.create_task(upload(connection, FOREVER, 100_000))
    assert await miss_s(connection) < 6
    assert connection.estimates.send_bps == pytest.approx(9600, rel=0.2)
    background.cancel()


@simulated
async def test_a_queue_that_would_take_minutes_to_drain_is_given_up():
    rig, connection = await connect(20e6)
    asyncio.get_running_loop().call_later(2, rig.set_link, 9600)
    with pytest.raises(LinkDown, match="too slow"):
        await asyncio.wait_for(upload(connection, FOREVER, 100_000), 45)
    assert await timed((await rig.dial()).call(ECHO, b"")) < 2


@simulated
async def test_a_modems_rate_is_forgotten_when_the_link_is_plainly_better():
    rig, connection = await connect(9600)
    await upload(connection, 1, 20_000)
    await asyncio.sleep(60)
    assert connection.estimates.send_bps == pytest.approx(9600, rel=0.2)
    rig.set_link()
    await asyncio.sleep(10)
    assert connection.estimates.send_bps is None


def test_what_tcp_resends_needlessly_does_not_lower_the_estimate_of_a_modem():
    meter = RateMeter()
    for duration_s in 1.25, 1.25, 3.75, 2.5, 2.5:
        meter.add_busy_spell(1400, duration_s)
    assert meter.capacity_bytes_per_s == 1400 / 1.25
    for _ in range(8):
        meter.add_busy_spell(1400, 2.5)
    assert meter.capacity_bytes_per_s == 1400 / 2.5


@simulated
async def test_a_modem_is_forgotten_even_if_its_idle_round_trip_was_never_seen():
    rig, connection = await connect()
    await miss_s(connection)
    rig.set_link(9600)
    await upload(connection, 1, 20_000)
    assert connection.estimates.send_bps == pytest.approx(9600, rel=0.2)
    assert connection.estimates.rtt_s < 0.002
    rig.set_link()
    await asyncio.sleep(10)
    assert connection.estimates.send_bps is None
