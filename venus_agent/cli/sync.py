import math
import sys

import click

from cluster.commands import humane_size, plural
from venus_agent.control.client import SILENCE_S, Client
from venus_agent.control.messages.basics import SYNC, Progress, Sync

_MIN_PATIENCE_S = 5.0


@click.command("sync", epilog="Example: venus sync --timeout 60")
@click.argument("path", required=False)
@click.option("--timeout", type=click.FloatRange(0), metavar="S", help="Give up after S seconds.")
@click.pass_obj
def command(client: Client, path: str | None, timeout: float | None) -> None:
    """Send all unsent work now, and take in what others have changed.

    With PATH, send only the work beneath it, and what that depends on, ahead of the rest.
    """
    if timeout is not None and not math.isfinite(timeout):
        raise click.BadParameter("it is not a number of seconds", param_hint="--timeout")

    def show(progress: Progress) -> None:
        if sys.stderr.isatty():
            changes = plural(progress.pending_records, "change")
            left = f"{changes} to send ({humane_size(progress.pending_bytes)})"
            click.echo(
                f"\r\033[K{left if progress.pending_records else 'checking'}", nl=False, err=True
            )

    # Venus keeps the time, unless it is paused.
    patience_s = SILENCE_S if timeout is None else min(timeout + _MIN_PATIENCE_S, SILENCE_S)
    try:
        client.ask(
            SYNC,
            Sync(timeout, None if path is None else client.inside(path)),
            show,
            Progress,
            patience_s,
        )
    finally:
        if sys.stderr.isatty():
            click.echo("\r\033[K", nl=False, err=True)
