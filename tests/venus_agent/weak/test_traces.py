import asyncio
import io
import os

import pytest
from click.testing import CliRunner

from tests.cluster.server.rig import simulated
from tests.simulation.laptop import laptops, sync
from venus_agent.cli import main
from venus_agent.trace import events
from venus_agent.trace.events import Event, Operation
from venus_agent.trace.replay import Player
from venus_agent.trace.report import report
from venus_agent.trace.script import script_of
from venus_agent.trace.tracer import Tracer

ODD = os.fsdecode(b"odd\xff\n")


def sizes(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.stat().st_size for path in files}


@simulated
async def test_a_replay_leaves_what_the_recorded_work_left(rig, tmp_path):
    a, b = await laptops(rig, 2)
    await b.mkdir("old")
    for name, size in ("old/read", 10), ("old/edited", 20), ("old/saved", 30), ("old/gone", 40):
        await b.write(name, bytes(size))
    await sync(b, a)
    lines, tracer = io.BytesIO(), Tracer(a.venus)

    async def tell(more):
        lines.write(more)

    recording = asyncio.create_task(tracer.run(tell))
    await asyncio.sleep(0)
    await a.rename("old", "new")
    await a.read("new/read")
    await a.write("new/edited", bytes(21))
    await a.write("new/temporary", bytes(31))
    await a.rename("new/temporary", "new/saved")
    await a.unlink("new/gone")
    await a.link("new/read", ODD)
    tracer.end()
    await recording

    lines.seek(0)
    script = script_of(events.read(lines))
    assert (len(script.steps), script.left_out) == (7, 0)
    player = Player(script, tmp_path)
    player.prepare()
    assert sizes(tmp_path) == {"old/read": 10, "old/edited": 20, "old/saved": 30, "old/gone": 40}
    player.play()
    assert sizes(tmp_path) == {path: len(data) for path, data in (await a.tree()).items() if data}


def test_the_report_shows_what_optimisation_saves():
    steps = [Event(0, Operation.READ, "src/main.c", size=1000)]
    for _ in range(10):
        steps += [
            Event(1, Operation.WRITE, "src/temporary", size=50_000),
            Event(1, Operation.WRITE, "src/main.o", size=20_000),
            Event(2, Operation.REMOVE, "src/temporary", size=50_000),
        ]
    found = report(script_of(steps))
    assert (found.references, found.updates, found.cache_high_water_bytes) == (31, 30, 71_000)
    assert (found.unoptimised_log.records, found.optimised_log.records) == (30, 1)
    assert found.unoptimised_log.size_bytes == pytest.approx(700_000, abs=6000)
    assert found.optimised_log.size_bytes == pytest.approx(20_000, abs=200)


def test_steps_that_do_not_fit_are_left_out():
    script = script_of(
        [
            Event(0, Operation.SYMLINK, "s"),
            Event(0, Operation.WRITE, "s/through", size=1),
            Event(0, Operation.WRITE, "s", size=1),
            Event(0, Operation.REMOVE, "f"),
            Event(0, Operation.READ, "f"),
            Event(0, Operation.RENAME, "d", to="d/inside", is_directory=True),
        ]
    )
    assert [step.path for step in script.steps] == ["s", "f"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\xff\x00", "not a trace"),
        (b'{"format": "codetta-trace", "version": 2}\n', "version 2"),
        (events.HEADER + b'{"time_s": 0, "oper', "line 2"),
        (events.HEADER + events.encode(Event(0, Operation.WRITE, "../f")), "not a plain path"),
        (events.HEADER + events.encode(Event(0, Operation.WRITE, "f", size=-1)), "out of range"),
    ],
)
def test_a_bad_trace_is_refused_before_anything_is_made(tmp_path, content, cause):
    (tmp_path / "trace").write_bytes(content)
    result = CliRunner().invoke(main, ["trace", "replay", f"{tmp_path}/trace", f"{tmp_path}/out"])
    assert (result.exit_code, cause in result.output) == (1, True)
    assert os.listdir(tmp_path) == ["trace"]


def test_a_replay_never_overwrites(tmp_path):
    (tmp_path / "trace").write_bytes(events.HEADER)
    result = CliRunner().invoke(main, ["trace", "replay", f"{tmp_path}/trace", str(tmp_path)])
    assert (result.exit_code, "not empty" in result.output) == (1, True)
