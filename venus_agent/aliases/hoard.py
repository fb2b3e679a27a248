"""Coda's `hoard`."""

import sys
from typing import BinaryIO

import click

from venus_agent.aliases.client import default_client
from venus_agent.cli import _hoarding


@click.command(epilog="Example: hoard add ~/coda/thesis 600:d+")
@click.option("-f", "file", type=click.File("rb"), help="Load a profile.")
@click.option("-d", "-v", is_flag=True, expose_value=False, help="Accepted, and ignored.")
@click.argument("words", nargs=-1)
def main(file: BinaryIO | None, words: tuple[str, ...]) -> None:
    """Coda's spelling of `venus hoard`. WORDS are one line of a profile, or `-` to read one.

    The commands are add, delete, clear, list, walk, verify, on and off.
    """
    if bool(file) == bool(words):
        raise click.UsageError("give either a command or -f FILE")
    if file or words == ("-",):
        _hoarding.load(default_client(), file or sys.stdin.buffer)
    elif words[0] in ("record", "load", "cached"):
        raise click.UsageError(f"that is `venus hoard {words[0]}`")
    else:
        # Coda's scripts often give the whole line as one argument.
        _hoarding.run_line(default_client(), *(words if words[1:] else words[0].split() or words))


if __name__ == "__main__":
    main()
