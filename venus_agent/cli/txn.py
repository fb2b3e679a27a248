import os
import shlex
import sys

import click
from msgspec.structs import replace

from cluster.commands import Failure, echo_json, json_option, plural, printable
from venus_agent.cli._resolution import chosen, on_conflict_option, resolver_option
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages.basics import WHERE
from venus_agent.control.messages.transactions import (
    ABORT,
    LIST,
    LOCAL_VIEW,
    REPAIR,
    SHOW,
    Details,
    Repair,
    State,
)
from venus_agent.transactions import api, descriptors
from venus_agent.transactions.attend import attend, invocation_of
from venus_agent.transactions.rules import Rules

_SHOWN_PATHS = 20
_ID = click.IntRange(1, (1 << 63) - 1)


@click.group("txn", epilog="Example: venus txn show 7")
def command() -> None:
    """List, explain and repair the transactions of `venus run`."""


@command.command("list", epilog="Example: venus txn list --json")
@json_option
@click.pass_obj
def list_(client: Client, as_json: bool) -> None:
    """List the unfinished transactions, and the last hundred finished ones."""
    found = client.ask(LIST, None)
    if as_json:
        echo_json(found)
    elif found:
        rows = [(str(t.id), t.state, t.on_conflict, _line(t.command)) for t in found]
        echo_table(("ID", "State", "On conflict", "Command"), rows)
    else:
        click.echo("No transactions yet. Start one with `venus run -- COMMAND`.")


@command.command(epilog="Example: venus txn show 7")
@click.argument("id", type=_ID)
@json_option
@click.pass_obj
def show(client: Client, id: int, as_json: bool) -> None:
    """Explain which input changed, who changed it, and which outputs are suspect."""
    details = client.ask(SHOW, id)
    if as_json:
        return echo_json(details)
    _explain(details)
    if details.state is State.TO_BE_REPAIRED:
        click.echo(f"\nIts results are kept aside. Next: `venus txn repair {id}`, or `abort`.")


@command.command(epilog="Example: venus txn repair 7 -- make")
@click.argument("id", type=_ID)
@click.argument("words", metavar="[-- COMMAND...]", nargs=-1)
@click.option(
    "--keep",
    type=click.Choice(["local", "global"]),
    help="Commit its results as they are, or give them up, without a shell.",
)
@click.pass_context
def repair(context: click.Context, id: int, words: tuple[str, ...], keep: str | None) -> None:
    """Open a shell on the global tree, with the transaction's own files in $LOCAL.

    What you change there is committed in its stead if the shell, or COMMAND, exits with 0.
    """
    client: Client = context.obj
    if keep and words:
        raise click.UsageError("give --keep or a command, not both")
    if keep == "global":
        context.invoke(abort, id=id)
        return
    details = client.ask(SHOW, id)
    local = os.path.join(details.mount, LOCAL_VIEW)
    if keep:
        words = (sys.executable, "-m", api.__name__)
    elif not words and details.state is State.TO_BE_REPAIRED:
        _explain(details)
        click.echo(
            f"\nThe usual paths ($GLOBAL) show the servers' versions, and $LOCAL"
            f" ({printable(local)}) the transaction's.\n"
            "`exit 0` commits what you change here; `exit 1` leaves all as it was."
        )
    invocation = invocation_of(words or [os.environ.get("SHELL") or "/bin/sh"], client.state)
    invocation = replace(
        invocation,
        directory=_nearest(details),
        environment=invocation.environment | {b"LOCAL": local, b"GLOBAL": details.mount},
        redirections=descriptors.take_redirections(details.mount, may_rerun=False),
    )
    summary, _ = attend(client, REPAIR, Repair(id, invocation))
    if summary.state is State.TO_BE_REPAIRED:
        raise Failure(f"transaction {id} is still to be repaired, as {summary.reason}")
    click.echo(f"Transaction {id} is {summary.state}.")


@command.command(epilog="Example: venus txn abort 7")
@click.argument("id", type=_ID)
@click.pass_obj
def abort(client: Client, id: int) -> None:
    """Give up a transaction that has not committed. `venus restore` can bring back its files."""
    client.ask(ABORT, id, patience_s=None)
    click.echo(f"Transaction {id} is aborted.")


@command.group(epilog="Example: venus txn rules add make --on-conflict reexec")
def rules() -> None:
    """Make chosen programs always run as transactions."""


@rules.command("add", epilog="Example: venus txn rules add make --resolver venus-smart-make")
@click.argument("program")
@on_conflict_option
@resolver_option
@click.pass_obj
def add_rule(client: Client, program: str, on_conflict: str | None, resolver: str | None) -> None:
    """Run PROGRAM as a transaction whenever it is called by name."""
    book = Rules(client.state)
    rule = book.add(program, *chosen(on_conflict, resolver, client.ask(WHERE, None).mount))
    click.echo(f"`{rule.name}` now runs as a transaction.")
    if str(book.folder) not in os.get_exec_path():
        click.echo(f"Put this in your shell's profile: PATH={shlex.quote(str(book.folder))}:$PATH")


@rules.command("delete", epilog="Example: venus txn rules delete make")
@click.argument("program")
@click.pass_obj
def delete_rule(client: Client, program: str) -> None:
    """Run PROGRAM plainly again."""
    Rules(client.state).delete(program)


@rules.command("list", epilog="Example: venus txn rules list")
@json_option
@click.pass_obj
def list_rules(client: Client, as_json: bool) -> None:
    """List the programs that always run as transactions."""
    found = Rules(client.state).all()
    if as_json:
        echo_json(found)
    elif found:
        rows = [(rule.program, rule.on_conflict, rule.resolver) for rule in found]
        echo_table(("Program", "On conflict", "Resolver"), rows)
    else:
        click.echo("No rules yet. Add one with `venus txn rules add PROGRAM`.")


def _explain(details: Details) -> None:
    reason = f", as {details.reason}" if details.reason else ""
    click.secho(printable(f"Transaction {details.id} is {details.state}{reason}."), bold=True)
    click.echo(printable(f"{_line(details.command)}  (in {os.fsdecode(details.directory)})"))
    click.echo(f"It read {plural(len(details.reads), 'name')}.")
    if details.stale:
        click.echo("\nInput that changed:")
    for each in details.stale:
        by = f", by {each.user} on {each.device}" if each.user else ""
        click.echo(printable(f"  {os.fsdecode(each.path) or '.'}: {each.change}{by}"))
    if details.writes:
        is_sound = details.state.has_committed or details.state is State.PENDING
        click.echo("\nOutput:" if is_sound else "\nOutput that is suspect:")
    for path in details.writes[:_SHOWN_PATHS]:
        click.echo(f"  {printable(path)}")
    if (more := len(details.writes) - _SHOWN_PATHS) > 0:
        click.echo(f"  and {more:,} more: see --json")


def _nearest(details: Details) -> bytes:
    """The transaction's directory may exist only among its own results."""
    return details.directory if os.path.isdir(details.directory) else details.mount


def _line(words: list[bytes]) -> str:
    return shlex.join(map(os.fsdecode, words))
