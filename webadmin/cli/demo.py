"""`codetta demo`, and the commands that act on a running one."""

import math
import os
from pathlib import Path
from typing import Any

import click
import platformdirs

from cluster.commands import Failure
from webadmin.demo import orders
from webadmin.demo.plan import MAX_LAPTOPS, MAX_SERVERS
from webadmin.services.startup import require_admin_extra

_MAX_DELAY_MS = 60_000

dir_option = click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="D",
    help="The demo's folder.  [default: ~/.local/share/codetta/demo]",
)


def demo_folder(given: Path | None) -> Path:
    """`--dir` may stand before the subcommand or after it."""
    parent = click.get_current_context().parent
    given = given or (parent.params.get("folder") if parent else None)
    return Path(os.path.realpath(given or platformdirs.user_data_path("codetta") / "demo"))


@click.group(invoke_without_command=True)
@dir_option
@click.option("--servers", type=click.IntRange(1, MAX_SERVERS), help="[default: 3]")
@click.option("--laptops", type=click.IntRange(0, MAX_LAPTOPS), help="[default: 2]")
@click.option("--port", type=click.IntRange(0, 65535), help="0 picks a free one.  [default: 8000]")
@click.option("--direct", is_flag=True, help="Leave out the link emulator.")
@click.option("--shared", is_flag=True, help="Let other local users into the mounts.")
@click.pass_context
def demo(context: click.Context, /, folder: Path | None, **options: Any) -> None:
    """Run a real cluster on this machine, until Ctrl-C.

    A second run in the same folder finds its files. While it is ready, D/demo.json describes it.

    \b
    Example:
      codetta demo --dir ~/codetta-demo --port 0
    """
    if context.invoked_subcommand is None:
        require_admin_extra()
        from webadmin.demo.launch import Options, launch

        launch(demo_folder(folder), Options(**options), is_default_folder=folder is None)


@demo.command()
@dir_option
@click.argument("name")
@click.argument("setting", metavar="up|down|blackhole|RATE")
@click.option("--delay", type=click.FloatRange(0, _MAX_DELAY_MS), default=0, metavar="MS")
def link(folder: Path | None, name: str, setting: str, delay: float) -> None:
    """Set a member's link.

    RATE is in bits a second, and the delay is added in each direction. A link that is down
    refuses connections; a blackhole drops everything in silence.

    \b
    Example:
      codetta demo link laptop-1 9.6k --delay 100
    """
    if math.isnan(delay):
        raise click.BadParameter("it is not a number", param_hint="--delay")
    _send(folder, orders.SetLink(name, setting, delay))


@demo.command()
@dir_option
@click.argument("groups", nargs=-1, required=True, metavar="NAME,... NAME,...")
def partition(folder: Path | None, groups: tuple[str, ...]) -> None:
    """Let only members of one group reach each other. Those in no group reach everyone.

    \b
    Example:
      codetta demo partition server-1,laptop-1 server-2,server-3,laptop-2
    """
    if len(groups) < 2:
        raise click.UsageError("give two groups or more, with spaces between them")
    _send(folder, orders.Partition([group.split(",") for group in groups]))


@demo.command()
@dir_option
def heal(folder: Path | None) -> None:
    """End any partition, and make every link up and unlimited.

    \b
    Example:
      codetta demo heal
    """
    _send(folder, orders.Heal())


@demo.command()
@dir_option
@click.argument("name")
def stop(folder: Path | None, name: str) -> None:
    """Stop a server, a laptop or the admin.

    \b
    Example:
      codetta demo stop server-1
    """
    _send(folder, orders.Stop(name))


@demo.command()
@dir_option
@click.argument("name")
def start(folder: Path | None, name: str) -> None:
    """Start a member that was stopped or killed, and wait until it is ready.

    \b
    Example:
      codetta demo start server-1
    """
    _send(folder, orders.Start(name))


@demo.command()
@dir_option
def tour(folder: Path | None) -> None:
    """Play a story on the mounts: offline work, a modem, a conflict, a partition.

    It takes about two minutes, works in a new folder, and fills every dashboard.

    \b
    Example:
      codetta demo tour
    """
    from webadmin.demo.tour import Tour

    try:
        Tour(demo_folder(folder)).play()
    except OSError as error:
        raise Failure(f"the tour stopped ({error}): are both laptops running?") from None


def _send(folder: Path | None, order: orders.Order) -> None:
    click.echo(orders.send(demo_folder(folder), order))
