"""Coda's `cfs`. Each subcommand stands for something that `venus` does."""

import os
from collections.abc import Iterator

import click

from cluster.commands import Failure, humane_size, plural, printable
from venus_agent import cli
from venus_agent.aliases.client import default_client
from venus_agent.aliases.equivalents import EQUIVALENTS
from venus_agent.control.messages.aliases import PROBE, VOLUME_OF
from venus_agent.control.messages.basics import STATUS, VolumeStatus

_SHORT_FORMS = {
    "cs": "checkservers",
    "fr": "forcereintegrate",
    "lv": "listvol",
    "la": "listacl",
    "sa": "setacl",
    "lc": "listcache",
    "ck": "checkpointml",
}


class _Commands(click.Group):
    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in EQUIVALENTS:
            instead = EQUIVALENTS[cmd_name]
            advice = f"use {instead}" if instead else "Codetta has no equivalent"
            raise Failure(f"there is no `cfs {cmd_name}` here: {advice}")
        return super().get_command(ctx, _SHORT_FORMS.get(cmd_name, cmd_name))


@click.group(cls=_Commands, epilog="Example: cfs listvol ~/coda")
def main() -> None:
    """Coda's spelling of some `venus` commands. Any other one names its equivalent."""


@main.command("help", epilog="Example: cfs help setacl")
@click.argument("name", required=False)
def show_help(name: str | None) -> None:
    """Describe a command."""
    main.main([*filter(None, [name]), "--help"], "cfs", standalone_mode=False)


@main.command(epilog="Example: cfs cs")
@click.argument("servers", nargs=-1)
def checkservers(servers: tuple[str, ...]) -> None:
    """(cs) Probe now, and name the servers that are down."""
    client = default_client()
    client.ask(PROBE, None, patience_s=None)
    is_up = {server.name: server.reachable for server in client.ask(STATUS, None).servers}
    if unknown := [name for name in servers if name not in is_up]:
        raise Failure(f"{unknown[0]} holds no volume in use here: see `venus status`")
    down = [name for name in servers or is_up if not is_up[name]]
    click.echo(
        printable(f"These servers still down: {' '.join(down)}") if down else "All servers up"
    )


@main.command(epilog="Example: cfs disconnect")
def disconnect() -> None:
    """`venus disconnect`, from all servers."""
    _venus("disconnect")


@main.command(epilog="Example: cfs reconnect")
def reconnect() -> None:
    """`venus reconnect`."""
    _venus("reconnect")


@main.command(epilog="Example: cfs fr .")
@click.argument("dirs", nargs=-1, expose_value=False)
def forcereintegrate() -> None:
    """(fr) `venus sync`, for all volumes."""
    _venus("sync")


@main.command(epilog="Example: cfs lv .")
@click.option("-local", is_flag=True, expose_value=False, help="Accepted: it always is.")
@click.argument("dirs", nargs=-1)
def listvol(dirs: tuple[str, ...]) -> None:
    """(lv) One volume's part of `venus status`."""
    for volume in _volumes_of(dirs):
        unsent = f"{plural(volume.pending_records, 'change')} ({humane_size(volume.pending_bytes)})"
        click.echo(
            f"Volume {printable(volume.name)} is {volume.state}, with"
            f" {len(volume.avsg)} of {plural(len(volume.vsg), 'replica')} in reach,"
            f" {unsent} unsent and {plural(volume.conflicts, 'conflict')}"
        )


@main.command(epilog="Example: cfs whereis .")
@click.argument("dirs", nargs=-1)
def whereis(dirs: tuple[str, ...]) -> None:
    """Name the servers that hold a directory's volume."""
    for volume in _volumes_of(dirs):
        click.echo(printable(" ".join(volume.vsg)))


@main.command(epilog="Example: cfs la .")
@click.argument("dirs", nargs=-1)
def listacl(dirs: tuple[str, ...]) -> None:
    """(la) `venus acl DIR`."""
    for folder in dirs or ["."]:
        if len(dirs) > 1:
            click.echo(f"{printable(folder)}:")
        _venus("acl", "--", folder)


@main.command(epilog="Example: cfs sa . user-2 rl")
@click.option("-clear", is_flag=True, help="Drop all other entries.")
@click.option("-negative", is_flag=True, help="Deny these rights.")
@click.argument("folder", metavar="DIR")
@click.argument("pairs", metavar="NAME RIGHTS...", nargs=-1, required=True)
def setacl(clear: bool, negative: bool, folder: str, pairs: tuple[str, ...]) -> None:
    """(sa) `venus acl DIR NAME RIGHTS...`."""
    _venus("acl", *["--clear"] * clear, *["--negative"] * negative, "--", folder, *pairs)


@main.command(epilog="Example: cfs lc")
@click.option("-l", "-all", is_flag=True, expose_value=False, help="Accepted, and ignored.")
@click.argument("dirs", nargs=-1)
def listcache(dirs: tuple[str, ...]) -> None:
    """(lc) `venus hoard cached`."""
    for words in [["--", folder] for folder in dirs] or [[]]:
        _venus("hoard", "cached", *words)


@main.command(epilog="Example: cfs ck . ~/rescue")
@click.argument("folder", metavar="DIR", default=".", expose_value=False)
@click.argument("destination", metavar="[CHECKPOINT-DIR]", required=False)
def checkpointml(destination: str | None) -> None:
    """(ck) `venus export`, of all volumes, to a new file unsent-TIME.tar in the home folder."""
    from datetime import datetime

    name = f"unsent-{datetime.now():%Y%m%d-%H%M%S}.tar"
    _venus("export", "--", os.path.join(destination or os.path.expanduser("~"), name))


def _venus(*words: str) -> None:
    if status := cli.main.main(words, "venus", standalone_mode=False):
        raise click.exceptions.Exit(status)


def _volumes_of(dirs: tuple[str, ...]) -> Iterator[VolumeStatus]:
    client = default_client()
    for folder in dirs or ["."]:
        name = client.ask(VOLUME_OF, client.inside(folder))
        yield next(volume for volume in client.ask(STATUS, None).volumes if volume.name == name)


if __name__ == "__main__":
    main()
