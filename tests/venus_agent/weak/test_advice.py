import asyncio
import errno

import pytest

from tests.cluster.server.rig import simulated
from tests.simulation.laptop import laptops, sync
from tests.venus_agent.weak.links import noise, now_s, slow_down
from venus_agent.advice.patience import patience_s
from venus_agent.cli.advise import understand
from venus_agent.control.messages.links import Answer, Item, Question
from venus_agent.hoard.entries import HoardEntry, Scope

SIZES = {"small": 5_000, "large": 100_000, "other": 110_000}


async def on_a_slow_link(rig):
    a, b = await laptops(rig, 2)
    for name, size_bytes in SIZES.items():
        await b.write(name, noise(size_bytes, size_bytes))
    await sync(b, a)
    await slow_down(a, 64e3)
    return a, a.venus.advisor.monitor


def test_patience_follows_the_figures_of_the_thesis():
    assert [round(patience_s(priority)) for priority in (0, 100, 500, 900)] == [3, 5, 150, 8105]


@simulated
async def test_only_the_program_with_the_long_miss_waits_for_the_answer(rig):
    a, monitor = await on_a_slow_link(rig)
    with monitor.attending() as questions:
        reader = asyncio.create_task(a.read("large"))
        question = await questions.get()
        assert [item.path for item in question.items] == [b"large"]
        assert question.items[0].fetch_s == pytest.approx(12.5, rel=0.2)
        assert len(await asyncio.wait_for(a.read("small"), 2)) == SIZES["small"]
        assert monitor.answer(Answer(question.id, []))
        with pytest.raises(OSError) as raised:
            await reader
        assert raised.value.errno == errno.ETIMEDOUT

        await asyncio.sleep(11)
        reader = asyncio.create_task(a.read("large"))
        monitor.answer(Answer((await questions.get()).id, [0]))
        assert len(await reader) == SIZES["large"]
        assert questions.empty()


@simulated
async def test_without_an_answer_or_a_monitor_the_fetch_goes_ahead(rig):
    a, monitor = await on_a_slow_link(rig)
    with monitor.attending() as questions:
        started_s = now_s()
        await a.read("large")
        assert now_s() - started_s == pytest.approx(15 + 12.5, abs=2)
        assert not monitor.answer(Answer((await questions.get()).id, []))
        reader = asyncio.create_task(a.read("other"))
        await questions.get()
    await asyncio.wait_for(reader, 15)


@simulated
async def test_the_user_picks_among_the_large_files_of_a_walk(rig):
    a, monitor = await on_a_slow_link(rig)
    with monitor.attending() as questions:
        a.venus.hoard.edit(add=[HoardEntry(b"", 10, Scope.ALL_DESCENDANTS)])
        walk = asyncio.create_task(a.venus.walker.walk())
        question = await questions.get()
        paths = [item.path for item in question.items]
        assert sorted(paths) == [b"large", b"other"]
        monitor.answer(Answer(question.id, [paths.index(b"other")], until_connected=True))
        assert [each.path for each in (await walk).missing] == [b"large"]
    await asyncio.sleep(700)
    assert [each.path for each in (await a.venus.walker.verify()).missing] == [b"large"]


@simulated
async def test_a_high_priority_needs_no_question(rig):
    a, monitor = await on_a_slow_link(rig)
    with monitor.attending() as questions:
        a.venus.hoard.edit(add=[HoardEntry(b"", 600, Scope.ALL_DESCENDANTS)])
        assert not (await a.venus.walker.walk()).missing
        assert questions.empty()


@pytest.mark.parametrize(
    ("line", "chosen"),
    [
        ("", [0, 1, 2, 3]),
        ("None", []),
        ("1, 3-4", [0, 2, 3]),
        ("5", None),
        ("3-1", None),
        ("?", None),
    ],
)
def test_answers_are_understood_or_asked_again(line, chosen):
    answer = understand(line, Question(1, True, [Item(b"f", 0, 1, 1)] * 4, 1))
    assert (answer and answer.fetch) == chosen
