"""What changes cost on the wire, with TLS."""

import asyncio

import pytest

from tests.cluster.server.rig import simulated, until
from tests.simulation.laptop import laptops, sync
from tests.venus_agent.weak.links import is_sent, noise, slow_down, text, traffic


@pytest.mark.parametrize("by_rename", [False, True])
@pytest.mark.parametrize("rate_bps", [None, 64e3])
@simulated
async def test_a_line_added_to_a_file_costs_under_a_kilobyte_each_way(rig, rate_bps, by_rename):
    a, b = await laptops(rig, 2)
    await a.write("f", text(100_000))
    await sync(a, b)
    await b.read("f")
    for laptop in (a, b) if rate_bps else ():
        await slow_down(laptop, rate_bps)
        await sync(a, b)
    await sync(a, b)
    edited = text(100_000) + b"one more line\n"
    with traffic(rig, a) as up:
        await a.write("new" if by_rename else "f", edited)
        if by_rename:
            await a.rename("new", "f")
        await a.sync()
    await asyncio.sleep(1)
    with traffic(rig, b) as down:
        assert await b.read("f") == edited
    assert up.bytes < (1600 if by_rename else 1000)
    assert down.bytes < 1000


@simulated
async def test_an_edit_that_has_shifted_is_still_a_delta(rig):
    (a,) = await laptops(rig, 1)
    data = noise(3_000_000)
    await a.write("f", data)
    await a.sync()
    shifted = data[:1_000_000] + bytes(500_000) + data[1_000_000:]
    with traffic(rig, a) as plain:
        await a.write("f", shifted)
        await a.sync()
    await a.write("f", data)
    await a.sync()
    with traffic(rig, a) as edited:
        await a.write("f", shifted[:3_000_000] + b"inserted" + shifted[3_000_000:])
        await a.sync()
    assert edited.bytes < plain.bytes + 1000


@simulated
async def test_bytes_inserted_in_a_large_file_cost_little_each_way(rig):
    a, b = await laptops(rig, 2)
    data = noise(4_000_000)
    await a.write("f", data)
    await sync(a, b)
    await b.read("f")
    edited = data[:2_000_000] + noise(100, 1) + data[2_000_000:]
    with traffic(rig, a) as up, traffic(rig, b) as down:
        await a.write("f", edited)
        await sync(a, b)
        assert await b.read("f") == edited
    assert max(up.bytes, down.bytes) < 3000


@simulated
async def test_content_that_the_other_side_has_under_another_name_is_not_sent(rig):
    a, b = await laptops(rig, 2)
    await a.write("f", noise(300_000))
    await sync(a, b)
    await b.read("f")
    with traffic(rig, a) as up, traffic(rig, b) as down:
        await a.write("copy", noise(300_000))
        await sync(a, b)
        assert await b.read("copy") == noise(300_000)
    assert max(up.bytes, down.bytes) < 1500


@simulated
async def test_small_files_are_compressed_against_each_other(rig):
    (a,) = await laptops(rig, 1)
    await slow_down(a, 64e3)
    with traffic(rig, a) as up:
        for number in range(40):
            await a.write(f"f{number}", b"%d" % number + noise(2000))
        await a.sync()
    assert up.bytes < 2000 + 40 * 130


@simulated
async def test_reconnecting_with_nothing_changed_costs_little_more_than_the_handshake(rig):
    (a,) = await laptops(rig, 1)
    for number in range(50):
        await a.write(f"f{number}", b"text")
    await a.sync()
    a.venus.servers.set_disconnected(True)
    await asyncio.sleep(1)
    with traffic(rig, a) as both:
        a.venus.servers.set_disconnected(False)
        await asyncio.sleep(5)
    assert a.root.attachment.session.is_validated
    assert both.bytes < 2400


@simulated
async def test_an_upload_resumes_after_cuts_and_restarts(rig):
    (a,) = await laptops(rig, 1)
    (server,) = rig.servers
    data = noise(4_000_000)
    a.set_link("up", 2e6, 0.01)
    with traffic(rig, a) as up:
        await a.write("f", data)
        for cut in range(6):
            await asyncio.sleep(2)
            assert not is_sent(a)
            if cut == 2:
                await server.crash(power_cut=True)
                await server.start()
            elif cut == 4:
                await a.restart()
            else:
                rig.world.cut(a.name)
        await until(lambda: is_sent(a))
    assert server.files() == {"f": data}
    assert up.bytes < len(data) + 6 * 150_000


@simulated
async def test_a_steady_stream_of_changes_is_gathered_and_a_lone_one_is_not(rig):
    (a,) = await laptops(rig, 1)
    await slow_down(a, 2e6, delay_s=0)
    with traffic(rig, a) as up:
        for number in range(200):
            await a.write(f"f{number}", b"%d" % number + noise(2000))
            await asyncio.sleep(0.05)
        await asyncio.wait_for(a.sync(), 1)
    assert up.bytes < 200 * 2000 / 4
    await asyncio.sleep(3)
    await a.write("lone", b"text")
    await asyncio.sleep(0.05)
    assert is_sent(a)
