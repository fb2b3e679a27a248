from typing import BinaryIO

import click

from cluster.commands import Failure, humane_size, json_option
from venus_agent.cli._outcomes import settle
from venus_agent.control.client import Client
from venus_agent.control.messages.repair import MAX_REPLACEMENT_BYTES, RepairRequest

_WORDS = ("mine", "theirs", "both", "merge", "union")


@click.command("repair", epilog="Example: venus repair notes.txt --keep merge")
@click.argument("path")
@click.option(
    "--keep",
    metavar="WHICH",
    help="mine, theirs, both, merge, union (of lines), or a version's number or device.",
)
@click.option("--with", "file", type=click.File("rb"), help="Replace all versions with this file.")
@json_option
@click.pass_obj
def command(
    client: Client, path: str, keep: str | None, file: BinaryIO | None, as_json: bool
) -> None:
    """Settle a conflict, or all beneath a folder. This works offline too.

    A version that is dropped stays in `venus history`.
    """
    if bool(keep) == bool(file):
        raise click.UsageError("give either --keep or --with")
    request = RepairRequest(client.inside(path))
    if keep:
        request.keep = keep.lower() if keep.lower() in _WORDS else keep
    elif file:
        request.data = file.read(MAX_REPLACEMENT_BYTES + 1)
        if len(request.data) > MAX_REPLACEMENT_BYTES:
            raise Failure(
                f"--with takes up to {humane_size(MAX_REPLACEMENT_BYTES)}: copy the file over the"
                " one in conflict, then use --keep mine"
            )
    settle(client, request, as_json)
