"""vice join"""

from pathlib import Path

import click

from cluster import enrolment
from cluster.commands import printable
from cluster.host.lock import lock_folder
from cluster.server.cli.folder import explaining_failures
from rpc2 import Role


@click.command()
@click.argument("token")
@click.pass_obj
def join(folder: Path, token: str) -> None:
    """Join a cluster with a token from its admin.

    \b
    Example:
      vice join TOKEN
    """
    with explaining_failures(), lock_folder(folder, "vice"):
        membership = enrolment.join(token, folder, Role.SERVER)
    click.echo(f"Joined as {printable(membership.identity.name)}. Start it with `vice serve`.")
