import os
import select
from contextlib import suppress

import click

from cluster.commands import Failure, plural
from venus_agent.control.client import Client
from venus_agent.control.messages.basics import STATUS, UNMOUNT, WHERE

_PATIENCE_S = 120


@click.command("unmount", epilog="Example: venus unmount")
@click.pass_obj
def command(client: Client) -> None:
    """Unmount and stop. Unsent work is kept, and goes after the next mount."""
    unsent = sum(volume.pending_records for volume in client.ask(STATUS, None).volumes)
    process = os.pidfd_open(client.ask(WHERE, None).pid)
    with suppress(Failure):  # it may stop before it has answered
        client.ask(UNMOUNT, None)
    if not select.select([process], [], [], _PATIENCE_S)[0]:
        raise Failure(f"Venus has not stopped after {_PATIENCE_S} s: see {client.state}/venus.log")
    if unsent:
        click.echo(f"Unmounted, with {plural(unsent, 'change')} kept for the next mount.")
