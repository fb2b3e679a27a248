"""The `codetta` command. Nothing here imports Django until a command needs it."""

from pathlib import Path

import click

from webadmin.cli.demo import demo
from webadmin.cli.doctor import doctor
from webadmin.cli.init import init
from webadmin.cli.recover import recover
from webadmin.cli.serve import scheduler, serve, web, worker
from webadmin.site import state_folder


@click.group(commands=[init, serve, web, worker, scheduler, doctor, recover, demo])
@click.version_option(package_name="codetta")
@click.option(
    "--state",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="The control plane's folder.  [default: $CODETTA_STATE, or ~/.local/share/codetta/admin]",
)
@click.pass_context
def main(context: click.Context, state: Path | None) -> None:
    """Run the control plane of a Codetta cluster.

    \b
    Example:
      codetta demo
      codetta init && codetta serve
    """
    context.obj = state.absolute() if state else state_folder()
