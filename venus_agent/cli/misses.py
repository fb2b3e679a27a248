import os
import time

import click

from cluster.commands import Failure, echo_json, humane_age, json_option, plural
from venus_agent.cli import _hoarding
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages import hoard
from venus_agent.control.messages.hoard import Miss
from venus_agent.hoard.entries import HoardEntry, Scope
from venus_agent.hoard.profile import locate_in


@click.command("misses", epilog="Example: venus misses --hoard --priority 500 ~/coda/thesis")
@click.argument("paths", metavar="[PATH]...", nargs=-1)
@click.option("--hoard", "to_hoard", is_flag=True, help="Hoard them: a directory as c+.")
@click.option("--priority", metavar="N", callback=_hoarding.attributes, help="[default: 10]")
@click.option("--clear", is_flag=True, help="Forget them.")
@click.option(
    "--wait/--fail",
    "waits",
    default=None,
    help="From now on a miss waits for a server, or fails at once (the default).",
)
@json_option
@click.pass_obj
def command(
    client: Client,
    paths: tuple[str, ...],
    to_hoard: bool,
    priority: tuple[int, Scope],
    clear: bool,
    waits: bool | None,
    as_json: bool,
) -> None:
    """List what programs needed while offline and did not get: all, or those beneath PATHs."""
    if waits is not None:
        client.ask(hoard.SET_MISSES_WAIT, waits)
    listed = client.ask(hoard.LIST_MISSES, None)
    misses = _chosen(client, listed.misses, paths) if paths else listed.misses
    if to_hoard:
        _hoard(client, misses, *priority)
    if to_hoard or clear:
        client.ask(hoard.FORGET_MISSES, [miss.path for miss in misses])
    if as_json:
        echo_json(misses)
    elif to_hoard or clear:
        click.echo(f"{'Hoarded' if to_hoard else 'Forgot'} {plural(len(misses), 'path')}.")
    elif waits is None:
        _show(misses, listed.waits)


def _chosen(client: Client, misses: list[Miss], paths: tuple[str, ...]) -> list[Miss]:
    mount = _hoarding.mount_of(client)
    chosen: dict[bytes, Miss] = {}
    for path in paths:
        top = locate_in(mount, os.fsencode(path))
        if top is None:
            raise Failure(f"{path} is not in the mount")
        prefix = (top + b"/").lstrip(b"/")
        chosen |= {miss.path: miss for miss in misses if (miss.path + b"/").startswith(prefix)}
    return list(chosen.values())


def _hoard(client: Client, misses: list[Miss], priority: int, scope: Scope) -> None:
    known = {entry.path: entry for entry in client.ask(hoard.LIST_HOARD, None).entries}
    entries = []
    for miss in misses:
        # What is hoarded already, and was missed all the same, must not be weakened.
        old = known.get(miss.path, HoardEntry(miss.path, priority))
        wanted = scope or old.scope or (Scope.ALL_CHILDREN if miss.is_directory else Scope.ITSELF)
        entries.append(HoardEntry(miss.path, max(priority, old.priority), wanted))
    client.ask(hoard.EDIT_HOARD, hoard.Edit(entries))


def _show(misses: list[Miss], waits: bool) -> None:
    rows = [
        (
            humane_age(time.time() - miss.time_s),
            str(miss.count),
            miss.program,
            miss.path + b"/" * miss.is_directory,
        )
        for miss in misses
    ]
    if rows:
        echo_table(("Last", "Count", "Program", "Path"), rows)
        click.echo("\n`venus misses --hoard [PATH]...` hoards them for the next time.")
    else:
        click.echo("No misses.")
    if waits:
        click.echo("A miss waits for a server: `venus misses --fail` ends that.")
