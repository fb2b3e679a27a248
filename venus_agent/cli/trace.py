import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from cluster.commands import Failure, echo_json, humane_duration, humane_size, json_option, plural
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages.basics import WHERE
from venus_agent.control.messages.links import END_TRACE, TRACE
from venus_agent.trace import events
from venus_agent.trace.replay import Player
from venus_agent.trace.script import Script, script_of

_PATH = click.Path(path_type=Path)


@click.group("trace", epilog="Example: venus trace record /tmp/build.trace -- make")
def command() -> None:
    """Record file operations, replay them, and measure what they would cost offline."""


@command.command(epilog="Example: venus trace record /tmp/build.trace -- make")
@click.argument("file", type=_PATH)
@click.argument("program", nargs=-1, metavar="[-- COMMAND...]")
@click.pass_obj
def record(client: Client, file: Path, program: tuple[str, ...]) -> None:
    """Write all use of the mount to a new FILE, until Ctrl-C or until COMMAND ends.

    A trace holds paths, sizes and times, and no content. The exit status is COMMAND's.
    """
    outcome: list[int | OSError] = []

    def end(*_: object) -> None:
        with suppress(Failure):  # the recording fails too, and tells why
            client.ask(END_TRACE, None)

    def run_program() -> None:
        try:
            outcome.append(subprocess.call(program))
        except OSError as error:
            outcome.append(error)
        end()

    def on_lines(lines: bytes) -> None:
        is_first = not output.tell()
        output.write(lines)
        if is_first and program:
            threading.Thread(target=run_program).start()
        elif is_first:
            click.echo("Recording. Ctrl-C ends the trace.", err=True)

    client.ask(WHERE, None)
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, end)
    with _explained(file), file.open("xb") as output:
        client.ask(TRACE, None, on_lines, bytes, patience_s=None)
    for result in outcome:
        if isinstance(result, OSError):
            raise Failure(f"cannot run {program[0]}: {result.strerror}")
        raise SystemExit(result if result >= 0 else 128 - result)


@command.command(epilog="Example: venus trace replay /tmp/build.trace ~/coda/replay")
@click.argument("file", type=_PATH)
@click.argument("folder", type=_PATH)
@click.option(
    "--skip-pauses-under",
    "shortest_pause_s",
    type=click.FloatRange(0),
    default=0,
    metavar="S",
    help="Leave out pauses shorter than S seconds; inf leaves out all.",
)
@json_option
def replay(file: Path, folder: Path, shortest_pause_s: float, as_json: bool) -> None:
    """Repeat a trace's operations in a new or empty FOLDER, and time them."""
    script = _load(file)
    with _explained(folder):
        folder.mkdir(exist_ok=True)
        if os.listdir(folder):
            raise Failure(f"{folder} is not empty, and a replay overwrites files: name a new one")
        player = Player(script, folder)
        player.prepare()
        replayed = player.play(shortest_pause_s)
    if as_json:
        echo_json({"operations": len(script.steps), **replayed._asdict()})
    else:
        times = f"{replayed.elapsed_s:.2f} s, or {replayed.working_s:.2f} s without the pauses"
        click.echo(f"{plural(len(script.steps), 'operation')} took {times}.")


@command.command(epilog="Example: venus trace report /tmp/build.trace")
@click.argument("file", type=_PATH)
@json_option
def report(file: Path, as_json: bool) -> None:
    """Show how much cache and log a trace would need with no server in reach."""
    from venus_agent.trace.report import report

    with _explained(file):
        found = report(_load(file))
    if as_json:
        echo_json(found)
        return
    counts = f"{plural(found.references, 'reference')} and {plural(found.updates, 'update')}"
    click.echo(f"{counts} in {humane_duration(found.duration_s)}")
    if found.left_out:
        click.echo(f"{plural(found.left_out, 'operation')} did not fit, and were left out")
    click.echo(f"Cache high-water mark: {humane_size(found.cache_high_water_bytes)}\n")
    logs = ("as made", found.unoptimised_log), ("optimised", found.optimised_log)
    rows = [(name, f"{log.records:,}", humane_size(log.size_bytes)) for name, log in logs]
    echo_table(("Log", "Records", "Size"), rows)


def _load(file: Path) -> Script:
    with _explained(file), file.open("rb") as lines:
        return script_of(events.read(lines))


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except events.TraceError as error:
        raise Failure(f"{path}: {error}") from None
    except OSError as error:
        raise Failure(f"{error.filename or path}: {error.strerror}") from None
