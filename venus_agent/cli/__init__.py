"""The `venus` command. Each module here is one subcommand, named `command`.

They are imported only when used, so that `venus status` starts fast.
"""

import importlib
import pkgutil
from pathlib import Path

import click

from venus_agent.control.client import Client


class _Subcommands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(m.name for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command


def default_state() -> Path:
    import platformdirs

    return platformdirs.user_state_path("codetta") / "venus"


@click.group(cls=_Subcommands, epilog="Example: venus join TOKEN && venus mount ~/coda")
@click.option(
    "--state",
    type=click.Path(path_type=Path),
    envvar="VENUS_STATE",
    metavar="DIR",
    help="Holds the key, the cache and unsent work. [default: ~/.local/state/codetta/venus]",
)
@click.version_option(package_name="codetta")
@click.pass_context
def main(context: click.Context, state: Path | None) -> None:
    """The laptop agent: mounts the shared tree, and keeps it working offline."""
    context.obj = Client((state or default_state()).absolute())
