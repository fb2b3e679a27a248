import os
import stat
from pathlib import Path

import click

from cluster.commands import Failure, echo_json, humane_size, json_option, plural, printable
from venus_agent.control.client import Client, NotRunning
from venus_agent.control.messages.unsent import EXPORT, Member, Piece
from venus_agent.unsent.archive import Archive


@click.command("export", epilog="Example: venus export /media/stick/unsent.tar")
@click.argument("file", metavar="FILE.tar", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--force", is_flag=True, help="Replace FILE.tar if it exists.")
@json_option
@click.pass_obj
def command(client: Client, file: Path, force: bool, as_json: bool) -> None:
    """Save all unsent files in a tar, under their real names. Venus need not be running.

    The work stays unsent, as it was. Removals and renames are not in the tar.
    """
    if os.path.lexists(file) and not (force and file.is_file()):
        raise Failure(f"{file} exists: give another name, or --force to replace a file")
    unfinished = file.with_name(f".venus-export-{os.getpid()}")
    try:
        with open(unfinished, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as out:
            archive = Archive(out)
            damage = _fill(client, archive, unfinished.name)
            archive.finish()
            out.flush()
            os.fsync(out.fileno())
        unfinished.replace(file)
    except OSError as error:
        raise Failure(f"cannot export to {file}: {error.strerror}") from None
    finally:
        if os.path.lexists(unfinished):
            unfinished.unlink()
    if as_json:
        saved = [member.path for member in archive.members]
        echo_json({"saved": saved, "failed": [member.path for member in archive.failed]})
    else:
        _report(archive, file, damage)
    if archive.failed:
        raise Failure(f"{plural(len(archive.failed), 'file')} could not be saved; the rest were")


def _fill(client: Client, archive: Archive, own_name: str) -> str | None:
    """Says how the database is damaged, if it is."""
    is_own = False

    def add(item: Member | Piece) -> None:
        nonlocal is_own
        if isinstance(item, Member):
            # In the mount, the tar being written is unsent work too.
            is_own = os.path.basename(item.path) == own_name.encode()
        if not is_own:
            archive.add(item)

    try:
        client.ask(EXPORT, None, add, Member | Piece, patience_s=None)
        return None
    except NotRunning:
        pass
    from cluster.host.database import FormatError
    from cluster.host.lock import FolderBusy
    from venus_agent.errors import CommandError
    from venus_agent.unsent.stopped import export_stopped

    try:
        return export_stopped(client.state, add)
    except (CommandError, FolderBusy, FormatError) as error:
        raise Failure(str(error)) from None


def _report(archive: Archive, file: Path, damage: str | None) -> None:
    if damage:
        click.echo(f"{printable(damage)}, so this is from the rescue index.")
    for member in archive.failed:
        click.echo(f"{printable(member.path)}: not saved: {member.problem}")
    files = plural(sum(not stat.S_ISDIR(member.mode) for member in archive.members), "file")
    size = humane_size(sum(member.size for member in archive.members))
    click.echo(f"Saved {files} ({size}) in {printable(str(file))}.")
