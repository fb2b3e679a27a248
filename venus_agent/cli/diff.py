import difflib
import sys
from collections.abc import Iterator

import click

from cluster.commands import Failure, plural, printable
from cluster.content.merge import is_text
from venus_agent.control.client import Client
from venus_agent.control.messages.repair import DIFF, DRAFT_MERGE, Comparison, Side

_COLOURS = {b"+": "green", b"-": "red", b"@": "cyan"}


@click.command("diff", epilog="Example: venus diff notes.txt")
@click.argument("path")
@click.option("--base", is_flag=True, help="Show what each side changed in the common version.")
@click.option("--merged", is_flag=True, help="Print the merged text, with any clashes marked.")
@click.pass_obj
def command(client: Client, path: str, base: bool, merged: bool) -> None:
    """Compare the versions of a conflict, or of all beneath a folder."""
    if base and merged:
        raise click.UsageError("give --base or --merged, not both")
    inside = client.inside(path)
    if not merged:
        client.ask(DIFF, inside, lambda each: _show(each, base), Comparison, patience_s=None)
        return
    try:
        draft = client.ask(DRAFT_MERGE, inside, patience_s=None)
    except Failure as failure:
        raise Failure(f"{printable(path)}: {failure.message}") from None
    for line in _lines(draft.data):
        _echo(line)
    if draft.clashes:
        click.echo(f"{plural(draft.clashes, 'clash', 'clashes')} marked with <<<<<<<", err=True)


def _show(comparison: Comparison, from_base: bool) -> None:
    *others, last = sides = comparison.sides
    obstacle = comparison.obstacle
    if not obstacle and not all(is_text(side.data) for side in sides):
        obstacle = "the versions are not text"
    name = printable(comparison.path)
    if obstacle:
        click.secho(f"{name}: {printable(obstacle)}", bold=True)
        for side in sides:
            click.echo(printable(f"  {side.label}: {side.description}"))
        return
    base = Side("the common version", "", comparison.base)
    for old, new in [(base, s) for s in sides] if from_base else [(s, last) for s in others]:
        click.secho(f"--- {name}\t({printable(old.label)})", bold=True)
        click.secho(f"+++ {name}\t({printable(new.label)})", bold=True)
        for line in _hunks(old.data, new.data):
            _echo(line, _COLOURS.get(line[:1]))


def _hunks(old: bytes, new: bytes) -> Iterator[bytes]:
    for line in list(difflib.diff_bytes(difflib.unified_diff, _lines(old), _lines(new)))[2:]:
        yield line if line.endswith(b"\n") else line + b"\n\\ No newline at end of file\n"


def _lines(data: bytes) -> list[bytes]:
    *whole, rest = data.split(b"\n")
    return [line + b"\n" for line in whole] + ([rest] if rest else [])


def _echo(line: bytes, colour: str | None = None) -> None:
    """A pipe gets the very bytes. A terminal must not obey what someone else wrote."""
    if not sys.stdout.isatty():
        click.echo(line, nl=False)
        return
    for part in line.removesuffix(b"\n").split(b"\n"):
        click.secho("\t".join(map(printable, part.removesuffix(b"\r").split(b"\t"))), fg=colour)
