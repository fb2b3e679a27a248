import asyncio
import random

import pytest

from rpc2 import Link
from tests.rpc2.rig import ADDRESS, ECHO, Rig, now, simulated, timed, upload


def start_link(rig, addresses=(ADDRESS,), name="server-1"):
    """Return the link, and the list of its changes: True for up."""
    changes = []

    def on_change(link):
        changes.append(link.connection is not None)

    link = Link(
        rig.laptop_network, name, addresses, rig.laptop.service, random.Random(0), on_change
    )
    link.start()
    return link, changes


async def settled_link(**options):
    rig = Rig()
    await rig.listen()
    link, changes = start_link(rig, **options)
    await link.settled()
    return rig, link, changes


@simulated
async def test_it_returns_within_five_seconds_of_a_long_outage():
    rig, link, changes = await settled_link()
    rig.set_link(mode="down")
    await asyncio.sleep(600)
    assert link.connection is None
    assert "refused" in link.last_error
    rig.set_link()
    await asyncio.sleep(5.1)
    assert (changes, link.last_error) == ([True, False, True], "")


@simulated
async def test_it_tries_every_address():
    _, link, _ = await settled_link(addresses=["elsewhere:1", ADDRESS])
    assert await link.connection.call(ECHO, b"x") == b"x"


@simulated
async def test_another_server_at_the_address_is_not_accepted():
    _, link, changes = await settled_link(name="server-2")
    assert changes == []
    assert "expected server server-2, but server server-1 answered" in link.last_error


@simulated
async def test_a_probe_abandons_an_attempt_that_hangs():
    rig = Rig()
    await rig.listen()
    rig.topology.cut("laptop-1", "server-1")
    link, _ = start_link(rig)
    await asyncio.sleep(2)
    link.addresses = ["elsewhere:1"]
    assert await timed(link.probe()) < 0.1
    assert "elsewhere:1" in link.last_error
    link.addresses = [ADDRESS]
    rig.topology.heal()
    first, second = await asyncio.gather(link.probe(), link.probe())
    assert first is second is link.connection is not None
    assert now() < 2.2


@simulated
async def test_a_probe_tells_a_live_connection_from_a_dead_one():
    rig, link, _ = await settled_link()
    connection = link.connection
    assert await link.probe() is connection
    rig.set_link(mode="blackhole")
    started_s = now()
    assert await link.probe() is None
    assert now() - started_s < 8


@simulated
async def test_a_probe_finds_a_server_that_has_just_restarted():
    rig, link, _ = await settled_link()
    await asyncio.sleep(7)
    rig.server_network.crash()
    await rig.listen()
    assert await (await link.probe()).call(ECHO, b"x") == b"x"


@simulated
async def test_frequent_probes_let_a_modem_finish_its_handshake():
    rig = Rig()
    await rig.listen()
    rig.set_link(9600, delay_s=0.6)
    link, _ = start_link(rig)
    probes = []
    for _ in range(8):
        await asyncio.sleep(1.5)
        probes.append(asyncio.create_task(link.probe()))
    assert probes[0].done()
    assert await asyncio.gather(*probes) == [link.connection] * 8
    assert len(rig.accepted) == 1


@simulated
async def test_a_stopped_link_stays_down_until_started():
    _, link, changes = await settled_link()
    link.stop()
    assert await link.probe() is None
    await asyncio.sleep(60)
    assert changes == [True, False]
    link.start()
    await link.settled()
    assert changes == [True, False, True]


@simulated
async def test_it_backs_off_from_a_server_that_hangs_up_at_once():
    def turn_away(connection):
        rig.accepted.append(connection)
        connection.close("this device is revoked")

    rig = Rig()
    await rig.listen()
    await rig.server_network.listen("server-1:1", rig.server.service, turn_away)
    link, _ = start_link(rig, ["server-1:1"])
    await asyncio.sleep(60)
    assert len(rig.accepted) < 30
    assert "this device is revoked" in link.last_error


@simulated
async def test_estimates_survive_reconnection():
    rig, link, changes = await settled_link()
    rig.set_link(64e3)
    await upload(link.connection, 1, 50_000)
    rig.world.cut("laptop-1")
    await asyncio.sleep(30)
    assert changes == [True, False, True]
    assert link.estimates.send_bps == pytest.approx(64e3, rel=0.2)
