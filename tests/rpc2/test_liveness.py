"""All times here are virtual."""

import asyncio

import pytest

from rpc2 import LinkDown
from tests.rpc2.rig import (
    ECHO,
    SLEEP,
    Rig,
    closing,
    connect,
    download,
    noise,
    now,
    simulated,
    timed,
    upload,
)


@pytest.mark.parametrize("idle_s", [0, 3, 7.9])
@simulated
async def test_a_waiting_call_notices_a_blackhole_within_eight_seconds(idle_s):
    rig, connection = await connect()
    await asyncio.sleep(idle_s)
    rig.set_link(mode="blackhole")
    started_s = now()
    with pytest.raises(LinkDown, match="nothing heard from server-1"):
        await connection.call(ECHO, b"")
    assert now() - started_s < 8


@simulated
async def test_both_idle_ends_notice_a_blackhole_within_fifteen_seconds():
    rig, connection = await connect()
    rig.set_link(mode="blackhole")
    assert await timed(asyncio.gather(closing(connection), closing(rig.accepted[0]))) < 15


@pytest.mark.parametrize("cut", [("laptop-1", "server-1"), ("server-1", "laptop-1")])
@simulated
async def test_a_one_way_cut_closes_both_ends(cut):
    rig, connection = await connect()
    rig.topology.cut(*cut)
    assert await timed(asyncio.gather(closing(connection), closing(rig.accepted[0]))) < 30


@pytest.mark.parametrize("before_s", [0, 1.99, 2.01, 7.99])
@simulated
async def test_a_stall_of_three_seconds_is_survived(before_s):
    rig, connection = await connect()
    call = asyncio.create_task(connection.call(SLEEP, 30))
    await asyncio.sleep(before_s)
    rig.set_link(mode="blackhole")
    await asyncio.sleep(3)
    rig.set_link()
    assert await call is None


@simulated
async def test_a_slow_handler_never_times_out():
    _, connection = await connect(9600, delay_s=0.6)
    assert await timed(connection.call(SLEEP, 1000)) > 1000


@simulated
async def test_a_busy_modem_is_never_taken_for_dead():
    rig, connection = await connect()
    idle = await rig.dial()
    await idle.ping()
    rig.set_link(9600, delay_s=0.6)
    body = noise(100_000)
    outcomes = await asyncio.gather(
        upload(connection, 2, 200_000),
        download(connection, 2, 200_000),
        connection.call(ECHO, body),
    )
    assert outcomes == [400_000, 400_000, body]
    assert idle.is_open


@pytest.mark.parametrize(("rate_bps", "delay_s"), [(None, 0), (9600, 0.6)])
@simulated
async def test_keepalives_cost_under_eight_bytes_a_second(rate_bps, delay_s):
    _, connection = await connect(rate_bps, delay_s)
    before = connection.bytes_sent + connection.bytes_received
    await asyncio.sleep(1000)
    assert connection.is_open
    assert connection.bytes_sent + connection.bytes_received - before < 8000


@simulated
async def test_after_a_long_pause_what_waited_in_the_socket_is_not_believed():
    rig, connection = await connect(delay_s=0.1)
    call = asyncio.create_task(connection.call(ECHO, b""))
    await asyncio.sleep(0.15)
    assert rig.server.echoed
    asyncio.get_running_loop().stall(60)
    with pytest.raises(LinkDown, match="for 60 s"):
        await call


@simulated
async def test_dialling_into_a_blackhole_gives_up():
    rig = Rig()
    await rig.listen()
    rig.set_link(mode="blackhole")
    with pytest.raises(LinkDown, match="no answer"):
        await rig.dial()
    assert now() < 11
