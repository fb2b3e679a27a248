import errno
import os
import select
from contextlib import suppress
from pathlib import Path

import click

from cluster.commands import Failure, plural
from venus_agent.control.client import Client, NotRunning
from venus_agent.control.messages.basics import STATUS, UNMOUNT, WHERE
from venus_agent.control.wire import MOUNT_NOTE

_PATIENCE_S = 120


@click.command("unmount", epilog="Example: venus unmount")
@click.pass_obj
def command(client: Client) -> None:
    """Unmount and stop. Unsent work is kept, and goes after the next mount."""
    try:
        unsent = sum(volume.pending_records for volume in client.ask(STATUS, None).volumes)
    except NotRunning:
        if not _remove_dead_mount(client.state):
            raise Failure(f"nothing to unmount: Venus is not running on {client.state}") from None
        click.echo("Unmounted. Venus had died; any unsent work is kept for the next mount.")
        return
    process = os.pidfd_open(client.ask(WHERE, None).pid)
    with suppress(Failure):  # it may stop before it has answered
        client.ask(UNMOUNT, None)
    if not select.select([process], [], [], _PATIENCE_S)[0]:
        raise Failure(f"Venus has not stopped after {_PATIENCE_S} s: see {client.state}/venus.log")
    if unsent:
        click.echo(f"Unmounted, with {plural(unsent, 'change')} kept for the next mount.")


def _remove_dead_mount(state: Path) -> bool:
    from venus_agent.kernel import MountError, unmount_folder

    try:
        folder = Path(os.fsdecode((state / MOUNT_NOTE).read_bytes()))
    except OSError:
        return False
    try:
        os.statvfs(folder)  # if it answers, another Venus has taken the folder
    except OSError as error:
        try:
            return error.errno in (errno.ENOTCONN, errno.ECONNABORTED) and unmount_folder(folder)
        except MountError as failure:
            raise Failure(str(failure)) from None
    return False
