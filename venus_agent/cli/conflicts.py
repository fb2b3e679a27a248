import click

from cluster.commands import echo_json, humane_size, json_option, printable
from venus_agent.control.client import Client
from venus_agent.control.messages.basics import CONFLICTS

_MEANINGS = {
    "content": "edited in two places",
    "name": "two different things have this name",
    "remove": "kept, although someone removed it or its folder",
    "move": "a move could not be made",
    "stale": "a transaction made it from input that had changed",
}


@click.command("conflicts", epilog="Example: venus conflicts --json")
@json_option
@click.pass_obj
def command(client: Client, as_json: bool) -> None:
    """List conflicts, and where each version can be read."""
    conflicts = client.ask(CONFLICTS, None)
    if as_json:
        echo_json(conflicts)
        return
    for conflict in conflicts:
        click.echo(
            f"{click.style(printable(conflict.path), bold=True)}: {_MEANINGS[conflict.kind]}"
        )
        for version in conflict.versions:
            who = printable(f"{version.user} on {version.device}")
            shown = " (shown here)" if version.shown else ""
            click.echo(f"  {who}, {version.time}, {humane_size(version.size)}{shown}")
            click.echo(f"    {printable(version.file)}")
    if not conflicts:
        click.echo("No conflicts.")
