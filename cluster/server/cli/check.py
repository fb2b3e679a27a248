"""vice check"""

import asyncio
import logging
import sys
from collections.abc import Iterable
from pathlib import Path

import click
from msgspec.structs import asdict

from cluster.commands import Failure, echo_json, json_option, plural, printable
from cluster.host import Host
from cluster.host.lock import lock_folder
from cluster.protocol.control import ScrubReport
from cluster.server.cli.folder import explaining_failures, membership_in, stopped_replicas
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from cluster.server.upkeep.scrubbing import Scrub
from cluster.volume.objects import Content


@click.command()
@json_option
@click.pass_obj
def check(folder: Path, as_json: bool) -> None:
    """Verify every chunk and the tree of a stopped server.

    What is found damaged is fetched from a peer once the server runs again.

    \b
    Example:
      vice check
    """
    logging.getLogger("vice").setLevel(logging.ERROR)  # the report says it all
    reports: dict[str, ScrubReport | None] = {}
    with explaining_failures():
        server = membership_in(folder).identity.name
        with lock_folder(folder, "vice"):
            for charter, replica in stopped_replicas(server, Host.real(folder)):
                if sys.stderr.isatty():
                    click.echo(f"checking {printable(charter.name)} ...", err=True)
                reports[charter.name] = asyncio.run(_scrub(replica)) if replica.is_whole else None
    if as_json:
        echo_json(
            [
                {"volume": name, "checked": bool(report)} | (asdict(report) if report else {})
                for name, report in reports.items()
            ]
        )
    else:
        _show(reports)
    if damaged := [name for name, report in reports.items() if report and report.faults]:
        raise Failure(f"damage in {', '.join(damaged)}: start the server to repair it from a peer")


async def _scrub(replica: Replica) -> ScrubReport:
    async def lacking(contents: Iterable[Content]) -> list[bytes]:
        return [chunk for content in contents for chunk in await replica.chunks.absent(content)]

    report = await Scrub(replica, lacking, Settings()).run()
    if report.faults:
        replica.amend(damaged=report.needs_refill, scrubbed_ns=1)
    return report


def _show(reports: dict[str, ScrubReport | None]) -> None:
    if not reports:
        click.echo("This server holds no volume.")
    for name, report in reports.items():
        if report is None:
            click.echo(f"{printable(name)}: still filling, so not checked")
            continue
        checked = f"{plural(report.chunks, 'chunk')} and {plural(report.rows, 'row')}"
        click.echo(f"{printable(name)}: {checked}, {'DAMAGED' if report.faults else 'sound'}")
        for fault in report.faults:
            click.echo(f"  {printable(fault)}")
