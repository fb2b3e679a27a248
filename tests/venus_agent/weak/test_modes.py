import asyncio

import pytest

from tests.cluster.server.rig import simulated, until
from tests.simulation.laptop import laptops, sync
from tests.venus_agent.weak.links import (
    dialled,
    is_sent,
    is_weak,
    noise,
    now_s,
    set_mode,
    slow_down,
    traffic,
)
from venus_agent import status
from venus_agent.errors import CommandError
from venus_agent.hoard.entries import HoardEntry, Scope
from venus_agent.sending import send_subtree


@simulated
async def test_a_volume_turns_weak_and_back_with_hysteresis(rig):
    (a,) = await laptops(rig, 1)
    seen = []
    for number, rate_bps in enumerate((1.25e6, 0.7e6, 1.25e6, 2e6)):
        a.set_link("up", rate_bps, 0.02)
        await a.write("f", noise(int(rate_bps * 0.5), number))
        await a.sync()
        seen.append(is_weak(a))
    assert seen == [False, True, True, False]


@simulated
async def test_an_idle_laptop_notices_that_it_is_back_on_a_lan(rig):
    (a,) = await laptops(rig, 1, servers=2)
    await slow_down(a, 400e3, delay_s=0.05)
    await until(lambda: len(dialled(a)) == 1)
    a.set_link()
    await until(lambda: not is_weak(a) and len(dialled(a)) == 2, limit_s=15)


@simulated
async def test_on_a_modem_changes_wait_ten_minutes_and_cancel_each_other(rig):
    (a,) = await laptops(rig, 1)
    await slow_down(a, 9600)
    for number in range(5):
        await a.write("f", noise(10_000, number))
        await asyncio.sleep(100)
    assert "f" not in rig.servers[0].files()
    with traffic(rig, a) as up:
        await until(lambda: is_sent(a), limit_s=130)
    assert rig.servers[0].files()["f"] == noise(10_000, 4)
    assert up.bytes < 13_000


@simulated
async def test_a_hint_and_a_window_override_what_is_measured_and_survive_a_restart(rig):
    (a,) = await laptops(rig, 1)
    a.venus.servers.preferences.set_hint(9600)
    assert (is_weak(a), a.root.policy.aging_s()) == (True, 600)
    a.venus.servers.preferences.set_aging(20)
    await a.restart()
    await a.write("f", b"text")
    await asyncio.sleep(19)
    assert is_weak(a) and not is_sent(a)
    await until(lambda: is_sent(a), limit_s=2)
    a.venus.servers.preferences.set_hint(None)
    assert not is_weak(a)


@simulated
async def test_a_weak_laptop_talks_to_one_server_also_after_a_restart(rig):
    (a,) = await laptops(rig, 1, servers=3)
    await slow_down(a, 9600)
    await until(lambda: dialled(a) == ["server-1"])
    with traffic(rig, a) as both:
        await a.restart()
        await asyncio.sleep(10)
        await a.write("f", b"text")
        await a.sync()
    assert is_weak(a) and dialled(a) == ["server-1"]
    assert both.bytes < 2 * 2000, "less than two handshakes"
    assert [server.files()["f"] for server in rig.servers] == [b"text"] * 3
    assert not len(a.root.local.log)
    assert [each.resting for each in status.servers(a.venus)] == [False, True, True]


@simulated
async def test_a_miss_on_a_weak_link_fails_over_to_a_server_that_was_not_dialled(rig):
    a, b = await laptops(rig, 2, servers=3)
    await b.write("f", b"text")
    await sync(b, a)
    set_mode(a, "weak")
    await until(lambda: dialled(a) == ["server-1"])
    await rig.servers[0].crash()
    assert await a.read("f") == b"text"
    await until(lambda: len(dialled(a)) == 1)


@simulated
async def test_sync_on_a_weak_link_reaches_servers_that_cannot_reach_each_other(rig):
    (a,) = await laptops(rig, 1, servers=2)
    set_mode(a, "weak")
    await until(lambda: dialled(a) == ["server-1"])
    rig.separate(rig.servers[:1], rig.servers[1:])
    await a.write("f", b"text")
    await a.sync()
    assert [server.files() for server in rig.servers] == [{"f": b"text"}] * 2


@simulated
async def test_metered_moves_nothing_until_asked_even_after_a_power_cut(rig):
    a, b = await laptops(rig, 2)
    set_mode(a, "metered")
    a.venus.hoard.edit(add=[HoardEntry(b"", 600, Scope.ALL_DESCENDANTS)])
    await a.write("sent", b"text")
    await a.sync()
    await a.write("mine", noise(50_000), fsync=True)
    await b.write("theirs", noise(50_000, 1))
    await b.mkdir("unlisted")
    await a.restart(power_cut=True)
    with traffic(rig, a) as both:
        await asyncio.sleep(700)
    assert both.bytes < 12_000, "keepalives and news"
    assert len(a.root.tree.listed_directories()) == 1
    await a.sync()
    assert await a.read("theirs") == noise(50_000, 1)
    assert rig.servers[0].files()["mine"] == noise(50_000)


@simulated
async def test_a_strong_change_is_on_every_server_and_seen_by_others_when_it_returns(rig):
    a, b = await laptops(rig, 2, servers=3)
    b.set_link("up", None, 0.02)
    set_mode(a, "strong")
    await a.mkdir("d")
    assert await b.listdir() == ["d"]
    await a.write("f", b"text", fsync=True)
    assert [server.files() for server in rig.servers] == [{"f": b"text"}] * 3
    await a.rename("f", "g")
    assert await b.listdir() == ["d", "g"]


@pytest.mark.parametrize(
    ("link", "most_s"), [(("up", 9600, 0.3), 0.2), (("blackhole",), 1.2)], ids=["weak", "dead"]
)
@simulated
async def test_a_weak_or_dead_laptop_does_not_hold_up_a_strong_one(rig, link, most_s):
    a, b = await laptops(rig, 2)
    set_mode(a, "strong")
    b.set_link(*link)
    await asyncio.sleep(60 if link[0] == "up" else 0)
    started_s = now_s()
    for number in range(5):
        await a.mkdir(f"d{number}")
    assert now_s() - started_s < most_s


@simulated
async def test_strong_work_goes_on_when_the_link_falls_silent(rig):
    (a,) = await laptops(rig, 1)
    set_mode(a, "strong")
    a.set_link("blackhole")
    await asyncio.wait_for(a.mkdir("d"), 15)
    await asyncio.wait_for(a.mkdir("e"), 0.1)
    assert await a.listdir() == ["d", "e"]


@simulated
async def test_a_subtree_overtakes_an_upload_and_takes_only_what_it_needs(rig):
    (a,) = await laptops(rig, 1)
    await slow_down(a, 64e3)
    await a.write("large", noise(400_000))
    await asyncio.sleep(100)
    await a.mkdir("work")
    await a.write("work/other", b"not asked for")
    await a.mkdir("work/report")
    await a.write("work/report/draft", b"urgent")
    assert await asyncio.wait_for(send_subtree(a.venus, b"work/report"), 3) == []
    assert rig.servers[0].files().keys() == {"gauge", "work/report/draft"}
    await until(lambda: is_sent(a))
    assert rig.servers[0].files()["large"] == noise(400_000)


@simulated
async def test_sync_of_a_path_sends_its_removal_and_refuses_a_typing_error(rig):
    (a,) = await laptops(rig, 1)
    await a.write("f", b"text")
    await a.sync()
    set_mode(a, "metered")
    await a.unlink("f")
    with pytest.raises(CommandError, match="g does not exist"):
        await send_subtree(a.venus, b"g")
    assert await send_subtree(a.venus, b"f") == []
    assert rig.servers[0].files() == {}
    a.set_link("down")
    await a.write("h", b"text")
    assert "can be reached" in (await send_subtree(a.venus, b"h"))[0].reason


@simulated
async def test_a_file_that_is_being_sent_can_be_written_at_once(rig):
    (a,) = await laptops(rig, 1)
    a.set_link("up", 9600)
    await a.write("f", noise(100_000))
    await asyncio.sleep(20)
    await asyncio.wait_for(a.write("f", b"second thoughts"), 0.01)
    await a.sync()
    assert rig.servers[0].files() == {"f": b"second thoughts"}


@simulated
async def test_status_tells_when_the_backlog_will_have_drained(rig):
    (a,) = await laptops(rig, 1)
    await slow_down(a, 64e3)
    await a.write("f", noise(1_000_000))
    await a.venus.publisher.idle()
    forecasts_s = []
    for _ in range(2):
        forecasts_s.append(now_s() + status.status(a.venus, b"/m").volumes[0].drain_s)
        await asyncio.sleep(100 if len(forecasts_s) == 1 else 0)
    await until(lambda: is_sent(a))
    assert forecasts_s == [pytest.approx(now_s(), abs=25)] * 2
    set_mode(a, "metered")
    await a.write("g", b"text")
    assert status.status(a.venus, b"/m").volumes[0].drain_s is None


@simulated
async def test_a_busy_modem_with_a_long_delay_is_never_taken_for_dead(rig):
    a, b = await laptops(rig, 2)
    await b.write("down", noise(200_000))
    await sync(b, a)
    session = a.root.attachment.session
    a.set_link("up", 9600, 0.6)
    await a.write("up", noise(200_000, 1))
    assert await a.read("down") == noise(200_000)
    await until(lambda: is_sent(a))
    assert a.root.attachment.session is session


@simulated
async def test_a_backlog_that_meets_a_modem_unawares_is_admitted_piece_by_piece(rig):
    (a,) = await laptops(rig, 1)
    a.set_link("up", 9600)
    for number in range(40):
        await a.write(f"f{number}", noise(10_000, number))
    syncing = asyncio.create_task(a.sync())
    await asyncio.sleep(70)
    assert 3 <= len(rig.servers[0].files()) < 10
    await syncing
