import click

from cluster.commands import Failure, echo_json, json_option, plural
from venus_agent.cli._changes import echo_changes
from venus_agent.control.client import Client
from venus_agent.control.messages.unsent import DISCARD, Discard


@click.command("discard", epilog="Example: venus discard --dry-run thesis/")
@click.argument("path")
@click.option("--dry-run", is_flag=True, help="Only list what would be backed out.")
@click.option("--force", is_flag=True, help="Go on even if the trash cannot hold it all.")
@json_option
@click.pass_obj
def command(client: Client, path: str, dry_run: bool, force: bool, as_json: bool) -> None:
    """Back out the unsent changes at or beneath a path, and those that depend on them.

    What they wrote goes to the trash, from which `venus restore` brings it back.
    """
    result = client.ask(DISCARD, Discard(client.inside(path), dry_run, force), patience_s=None)
    if as_json:
        echo_json(result)
    elif result.changes:
        echo_changes(result.changes, with_state=False)
        count = plural(len(result.changes), "change")
        click.echo(f"\n{count} would be backed out." if dry_run else f"\n{count} backed out.")
        if not result.is_exact:
            click.echo("Some of what was there before will show once a server can be reached.")
    if result.kept:
        raise Failure(
            f"{plural(len(result.kept), 'change')} cannot be backed out, as a server may have"
            " applied the same: try again with all servers in reach, or use `venus restore` later"
        )
