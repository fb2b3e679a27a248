import click

from cluster.commands import echo_json, humane_size, json_option
from venus_agent.cli._changes import local_time
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages.history import HISTORY, Earlier


@click.command("history", epilog="Example: venus history notes.txt")
@click.argument("path")
@json_option
@click.pass_obj
def command(client: Client, path: str, as_json: bool) -> None:
    """List the earlier versions of a file, or of the names in a folder. Either may be gone."""
    history = client.ask(HISTORY, client.inside(path), patience_s=None)
    if as_json:
        echo_json(history.versions)
    elif history.versions:
        headings = "Version", "Until", "Size", "Path", "What happened"
        echo_table(headings, list(map(_row, history.versions)))
    else:
        click.echo("No earlier versions.")
    if not history.is_complete:
        click.echo("No server could be asked: this is only what the laptop holds.", err=True)


def _row(version: Earlier) -> tuple[str | bytes, ...]:
    fate = f"{version.fate} by {version.user} on {version.device}"
    return (
        version.id,
        local_time(version.time),
        humane_size(version.size) if version.kind == "file" else version.kind,
        version.path,
        "never sent; in this laptop's trash" if version.fate == "unsent" else fate,
    )
