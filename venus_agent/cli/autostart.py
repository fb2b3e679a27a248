import os
import sys
from pathlib import Path

import click

from cluster.commands import Failure, printable
from venus_agent.cli.mount import command as mount_command
from venus_agent.control.client import Client, NotRunning
from venus_agent.control.messages.basics import STATUS

_NAME = "codetta-venus.service"
# No sandboxing: it would hide the mount from other programs, and keep fusermount3 from working.
_UNIT = """\
[Unit]
Description=Codetta: the shared tree on this laptop

[Service]
ExecStart={command}
Restart=on-failure
RestartSec=5
KillMode=mixed

[Install]
WantedBy=default.target
"""


@click.command("autostart", epilog="Example: venus autostart ~/coda --cache-size 20G")
@click.argument("folder", metavar="[DIR]", required=False)
@click.option("--cache-size", metavar="SIZE", help="As for `venus mount`.")
@click.option("--shared", is_flag=True, help="As for `venus mount`.")
@click.option("--print", "only_print", is_flag=True, help="Print the unit, and install nothing.")
@click.option("--remove", is_flag=True, help="Stop mounting at login.")
@click.pass_obj
def command(
    client: Client,
    folder: str | None,
    cache_size: str | None,
    shared: bool,
    only_print: bool,
    remove: bool,
) -> None:
    """Mount at every login, with a systemd user unit.

    Without DIR, it takes the folder and the cache size of the running Venus.
    """
    import platformdirs

    unit = platformdirs.user_config_path() / "systemd" / "user" / _NAME
    link = unit.parent / "default.target.wants" / _NAME
    try:
        if remove:
            link.unlink(missing_ok=True)
            unit.unlink(missing_ok=True)
            click.echo("Venus no longer starts at login.")
            return
        text = _unit(client, folder, cache_size, shared)
        if only_print:
            click.echo(text, nl=False)
            return
        link.parent.mkdir(parents=True, exist_ok=True)
        unit.write_text(text, encoding="ascii")
        link.unlink(missing_ok=True)
        link.symlink_to(unit)
    except OSError as error:
        raise Failure(f"cannot change {error.filename}: {error.strerror}") from None
    click.echo(f"Venus starts at each login, by {printable(str(unit))}.")
    click.echo("To start it that way now, with no other Venus running:")
    click.echo(f"  systemctl --user daemon-reload && systemctl --user start {_NAME}")


def _unit(client: Client, folder: str | None, cache_size: str | None, shared: bool) -> str:
    if folder is None:
        try:
            status = client.ask(STATUS, None)
        except NotRunning:
            raise click.UsageError("Venus is not running, so say where to mount") from None
        folder, cache_size = os.fsdecode(status.mount), cache_size or str(status.cache.limit_bytes)
    if client.state.is_relative_to(Path(folder := os.path.abspath(folder))):
        raise Failure(f"the state folder {client.state} would be hidden by a mount at {folder}")
    options = [folder, "--foreground", *["--shared"] * shared]
    options += ["--cache-size", cache_size] if cache_size else []
    # A bad option is refused now, not at each login.
    mount_command.make_context("venus mount", list(options))
    venus = [sys.executable, "-P", "-m", "venus_agent", "--state", str(client.state)]
    return _UNIT.format(command=" ".join(map(_quoted, [*venus, "mount", *options])))


def _quoted(word: str) -> str:
    """As systemd.service(5) wants it."""
    escaped = "".join(
        chr(byte) if 32 <= byte < 127 and byte not in b'"\\' else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'
