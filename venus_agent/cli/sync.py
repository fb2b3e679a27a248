import sys

import click

from cluster.commands import humane_size, plural
from venus_agent.control.client import Client
from venus_agent.control.messages.basics import SYNC, Progress, Sync


@click.command("sync", epilog="Example: venus sync --timeout 60")
@click.option("--timeout", type=click.FloatRange(0), metavar="S", help="Give up after S seconds.")
@click.pass_obj
def command(client: Client, timeout: float | None) -> None:
    """Send all unsent work now, and take in what others have changed."""

    def show(progress: Progress) -> None:
        if sys.stderr.isatty():
            changes = plural(progress.pending_records, "change")
            left = f"{changes} to send ({humane_size(progress.pending_bytes)})"
            click.echo(
                f"\r\033[K{left if progress.pending_records else 'checking'}", nl=False, err=True
            )

    try:
        client.ask(SYNC, Sync(timeout), show, Progress)
    finally:
        if sys.stderr.isatty():
            click.echo("\r\033[K", nl=False, err=True)
