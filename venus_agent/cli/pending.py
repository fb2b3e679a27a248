import click

from cluster.commands import echo_json, humane_size, json_option, plural
from venus_agent.cli._changes import echo_changes
from venus_agent.control.client import Client
from venus_agent.control.messages.unsent import PENDING


@click.command("pending", epilog="Example: venus pending thesis/")
@click.argument("path", required=False)
@json_option
@click.pass_obj
def command(client: Client, path: str | None, as_json: bool) -> None:
    """List the changes that no server has yet, everywhere or beneath a path."""
    changes = client.ask(PENDING, client.inside(path) if path else b"", patience_s=None)
    if as_json:
        echo_json(changes)
        return
    if not changes:
        click.echo("Nothing is unsent.")
        return
    echo_changes(changes, with_state=True)
    size = humane_size(sum(change.size for change in changes))
    click.echo(f"\n{plural(len(changes), 'change')}, {size}.")
    if any(change.state == "refused" for change in changes):
        click.echo(
            "Refused changes are kept, and offered again. `venus export` saves them elsewhere,"
            " and `venus discard` backs them out."
        )
