import os
import signal
import sys
from pathlib import Path

import click
from msgspec import json
from msgspec.structs import replace

from cluster.commands import Failure, printable
from venus_agent.cli._resolution import chosen, on_conflict_option, resolver_option
from venus_agent.control.client import Client
from venus_agent.control.messages.basics import WHERE
from venus_agent.control.messages.transactions import RUN, Resolution, State
from venus_agent.transactions import descriptors, launch
from venus_agent.transactions.attend import attend, invocation_of

_UNDECIDED = (State.PENDING, State.TO_BE_RESOLVED, State.CANCELLED)


@click.command(
    "run",
    context_settings={"allow_interspersed_args": False},
    epilog="Example: venus run --on-conflict reexec -- make",
)
@on_conflict_option
@resolver_option
@click.option("--report", type=click.Path(path_type=Path), hidden=True)
@click.argument("words", metavar="-- COMMAND...", nargs=-1, required=True)
@click.pass_obj
def command(
    client: Client,
    on_conflict: str | None,
    resolver: str | None,
    report: Path | None,
    words: tuple[str, ...],
) -> None:
    """Run a command as a transaction: its writes are sent only if what it read is still current.

    It exits as COMMAND does, or with 1 if COMMAND succeeded and its input proved stale.
    """
    mount = client.ask(WHERE, None).mount
    resolution, resolver = chosen(on_conflict, resolver, mount)
    if outer := launch.current(mount):
        return _join(outer, words, report)
    invocation = invocation_of(words, client.state)
    redirections = descriptors.take_redirections(mount, resolution is Resolution.REEXEC)
    invocation = replace(
        invocation,
        redirections=redirections,
        on_conflict=resolution,
        resolver=os.fsencode(resolver),
    )
    try:
        summary, status = attend(client, RUN, invocation)
        _write(report, summary.id, summary.state, status)
        if not summary.state.has_committed and summary.state not in _UNDECIDED:
            raise launch.failure(
                f"transaction {summary.id} is {summary.state}, as {summary.reason}:"
                f" see `venus txn show {summary.id}`",
                max(status, 1),
            )
    except Failure:
        descriptors.restore_standard_error(redirections)
        raise
    if summary.state is State.PENDING and sys.stderr.isatty():
        click.echo(
            f"venus: transaction {summary.id} is pending until it can be certified", err=True
        )
    _exit_as(status)


def _join(outer: int, words: tuple[str, ...], report: Path | None) -> None:
    """Transactions are flat: one that is begun inside another is part of it."""
    import subprocess

    try:
        if report is None:
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            os.execvp(words[0], words)
        status = subprocess.run(words, check=False).returncode
    except OSError as error:
        raise Failure(f"cannot run {printable(words[0])}: {error.strerror}") from None
    _write(report, outer, State.RUNNING, status)
    _exit_as(status)


def _write(report: Path | None, id: int, state: State, status: int) -> None:
    if report:
        report.write_bytes(json.encode({"id": id, "state": state, "status": status}))


def _exit_as(status: int) -> None:
    if status < 0:
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if -status != signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    sys.exit(status)
