"""The options that say what becomes of an invalidated transaction."""

import os

import click

from cluster.commands import Failure, printable
from venus_agent.control.messages.transactions import Resolution

on_conflict_option = click.option(
    "--on-conflict",
    type=click.Choice([each.value for each in Resolution]),
    help="What to do if its input turns out to have changed. [default: manual]",
)
resolver_option = click.option(
    "--resolver", metavar="PROGRAM", help="Resolves it, in its directory and environment."
)


def chosen(on_conflict: str | None, resolver: str | None, mount: bytes) -> tuple[Resolution, str]:
    """Gives the resolver by its absolute path."""
    resolution = Resolution(on_conflict or ("resolver" if resolver else "manual"))
    if bool(resolver) != (resolution is Resolution.RESOLVER):
        raise click.UsageError("--resolver and --on-conflict resolver go together")
    if not resolver:
        return resolution, ""
    import shutil

    if (found := shutil.which(resolver)) is None:
        raise Failure(f"the resolver {printable(resolver)} is not a program that can be run")
    for path in (os.path.abspath(found), os.path.realpath(found)):
        if os.fsencode(path).startswith(mount + b"/"):
            raise Failure("others could change a resolver in the mount: use a copy outside it")
    return resolution, os.path.abspath(found)
