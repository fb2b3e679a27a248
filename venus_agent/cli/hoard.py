import os
import signal
import subprocess
from typing import BinaryIO

import click

from cluster.commands import Failure, echo_json, humane_size, json_option, plural
from venus_agent.cli import _hoarding
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages import hoard
from venus_agent.hoard.entries import HoardEntry, Scope
from venus_agent.hoard.profile import format_entry

_PR_SET_CHILD_SUBREAPER = 36


@click.group("hoard", epilog="Example: venus hoard add ~/coda/thesis 600:d+ && venus hoard walk")
def command() -> None:
    """Keep chosen files cached, for working offline."""


@command.command(epilog="Example: venus hoard add . 600:d+")
@click.argument("path")
@click.argument("attributes", default="")
@click.pass_obj
def add(client: Client, path: str, attributes: str) -> None:
    """Hoard a path, or change its entry.

    \b
    ATTRIBUTES are a priority from 1 to 1000 (default 10), a scope, or both:
      c   the directory's present children     c+  later ones too
      d   all that is beneath it at present    d+  later additions too
    """
    _hoarding.run_line(client, "add", path, attributes)


@command.command(epilog="Example: venus hoard delete ~/coda/thesis")
@click.argument("path")
@click.pass_obj
def delete(client: Client, path: str) -> None:
    """Drop a path's entry. No file is removed."""
    _hoarding.run_line(client, "delete", path)


@command.command(epilog="Example: venus hoard clear")
@click.pass_obj
def clear(client: Client) -> None:
    """Drop every entry. No file is removed."""
    client.ask(hoard.EDIT_HOARD, hoard.Edit(clear=True))


@command.command("list", epilog="Example: venus hoard list > trip.hoard")
@json_option
@click.pass_obj
def list_entries(client: Client, as_json: bool) -> None:
    """Print the entries, as a profile that loads again."""
    if as_json:
        echo_json(client.ask(hoard.LIST_HOARD, None))
    else:
        _hoarding.show(client)


@command.command(epilog="Example: venus hoard load trip.hoard")
@click.argument("file", type=click.File("rb"))
@click.pass_obj
def load(client: Client, file: BinaryIO) -> None:
    """Apply a profile: all of it, or none if a line is bad. `-` reads standard input."""
    _hoarding.load(client, file)


@command.command(epilog="Example: venus hoard walk")
@json_option
@click.pass_obj
def walk(client: Client, as_json: bool) -> None:
    """Fetch what is missing now. Succeeds only if all that is hoarded is then cached."""
    _hoarding.conclude(client, _hoarding.walk(client), as_json)


@command.command(epilog="Example: venus hoard verify && echo ready to leave")
@json_option
@click.pass_obj
def verify(client: Client, as_json: bool) -> None:
    """Can I leave now? Succeeds if all that is hoarded is cached; fetches nothing."""
    _hoarding.conclude(client, client.ask(hoard.VERIFY_HOARD, None, patience_s=None), as_json)


@command.command(epilog="Example: venus hoard on")
@click.pass_obj
def on(client: Client) -> None:
    """Let Venus fetch for the hoard by itself, as it does by default."""
    client.ask(hoard.EDIT_HOARD, hoard.Edit(automatic=True))


@command.command(epilog="Example: venus hoard off")
@click.pass_obj
def off(client: Client) -> None:
    """Fetch for the hoard only at `venus hoard walk`."""
    client.ask(hoard.EDIT_HOARD, hoard.Edit(automatic=False))


@command.command(epilog="Example: venus hoard cached ~/coda/thesis")
@click.argument("path", required=False)
@json_option
@click.pass_obj
def cached(client: Client, path: str | None, as_json: bool) -> None:
    """List the files that can be read offline, hoarded or not."""
    files = client.ask(hoard.LIST_CACHED, client.inside(path) if path else b"", patience_s=None)
    if as_json:
        echo_json(files)
    else:
        echo_table(("Size", "File"), [(humane_size(f.size_bytes), f.path) for f in files])


@command.command(
    context_settings={"allow_interspersed_args": False},
    epilog="Example: venus hoard record -o build.hoard -- make",
)
@click.option(
    "--output",
    "-o",
    type=click.File("wb", lazy=False),
    default="-",
    help="Write the profile here, not after the command's own output.",
)
@click.option("--priority", metavar="N", callback=_hoarding.attributes, help="[default: 10]")
@click.option("--add", "also_add", is_flag=True, help="Also hoard the files at once.")
@click.argument("words", metavar="COMMAND...", nargs=-1, required=True)
@click.pass_obj
def record(
    client: Client,
    output: BinaryIO,
    priority: tuple[int, Scope],
    also_add: bool,
    words: tuple[str, ...],
) -> None:
    """Run a command, and make a profile of the files that it and its children open.

    Exits as the command does.
    """
    statuses = []

    def run(_: None) -> None:
        statuses.append(_run(words))
        client.ask(hoard.END_RECORDING, os.getpid())

    paths = client.ask(hoard.RECORD, os.getpid(), run)
    entries, mount = [HoardEntry(path, *priority) for path in paths], _hoarding.mount_of(client)
    output.write("".join(f"{format_entry(entry, mount)}\n" for entry in entries).encode())
    if also_add:
        # A recording must not weaken what the user chose before.
        known = {entry.path for entry in client.ask(hoard.LIST_HOARD, None).entries}
        client.ask(hoard.EDIT_HOARD, hoard.Edit([e for e in entries if e.path not in known]))
    click.echo(f"It opened {plural(len(paths), 'file')} in the mount.", err=True)
    raise click.exceptions.Exit(statuses[0])


def _run(words: tuple[str, ...]) -> int:
    import ctypes

    # Orphans become our children, and so are still known as the command's.
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    # Ctrl-C ends the command, and what it opened until then is still wanted.
    before = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        status = subprocess.call(words)
    except OSError as error:
        raise Failure(f"cannot run {words[0]}: {error.strerror}") from None
    finally:
        signal.signal(signal.SIGINT, before)
    return status if status >= 0 else 128 - status
