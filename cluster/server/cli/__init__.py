"""The `vice` command."""

from pathlib import Path

import click
from platformdirs import user_state_path

from cluster.server.cli.check import check
from cluster.server.cli.join import join
from cluster.server.cli.serve import serve
from cluster.server.cli.status import status


@click.group(commands=[join, serve, status, check])
@click.option(
    "--state",
    type=click.Path(file_okay=False, path_type=Path),
    default=lambda: user_state_path("codetta") / "vice",
    envvar="VICE_STATE",
    metavar="DIR",
    help="The server's folder, which holds its volumes. [default: ~/.local/state/codetta/vice]",
)
@click.version_option(package_name="codetta")
@click.pass_context
def main(context: click.Context, state: Path) -> None:
    """Codetta's file server.

    \b
    Example:
      vice --state /srv/codetta join TOKEN
      vice --state /srv/codetta serve
    """
    context.obj = state
