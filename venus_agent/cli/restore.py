import sys

import click

from cluster.commands import Failure, echo_json, json_option, plural, printable
from venus_agent.control.client import Client
from venus_agent.control.messages.history import RESTORE, Restore


@click.command("restore", epilog="Example: venus restore thesis/")
@click.argument("path")
@click.option("--version", default="", metavar="ID", help="One that `venus history` lists.")
@click.option("--to", metavar="PATH", help="Give the file this new name in the mount.")
@click.option("--all", "everything", is_flag=True, help="Not only what was removed last.")
@json_option
@click.pass_obj
def command(
    client: Client, path: str, version: str, to: str | None, everything: bool, as_json: bool
) -> None:
    """Bring back a removed file or folder, or a file's previous version.

    For a folder that still exists, it brings back what was last removed beneath it. A version
    that it replaces stays in `venus history`.
    """
    request = Restore(client.inside(path), version, client.inside(to) if to else None, everything)

    def show(count: int) -> None:
        if sys.stderr.isatty():
            click.echo(f"\r\033[K{count:,} restored" if count else "\r\033[K", nl=False, err=True)

    try:
        result = client.ask(RESTORE, request, show, int, patience_s=None)
    finally:
        show(0)
    problems = [f"{printable(each.path)}: {printable(each.message)}" for each in result.problems]
    if as_json:
        echo_json(result)
    elif result.count or len(problems) > 1:
        for problem in problems if len(problems) > 1 else ():
            click.echo(problem)
        click.echo(f"Restored {plural(result.count, 'item')}.")
        if result.older:
            click.echo(
                f"{result.older:,} more went on other occasions: --all brings them back too."
            )
        if not result.is_complete:
            click.echo("No server could be asked, so only what this laptop holds was looked at.")
    if problems:
        raise Failure(problems[0] if len(problems) == 1 else f"{len(problems):,} were not restored")
