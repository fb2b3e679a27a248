"""Having every replica of a volume verify itself, and mend itself from its peers."""

import asyncio

import msgspec

from cluster.commands import plural
from cluster.protocol.control import SCRUB, Scrub, ScrubReport
from rpc2 import Connection, LinkDown, Refused
from webadmin.inventory.calls import connect
from webadmin.inventory.models import Server, Volume
from webadmin.jobs.models import Level
from webadmin.jobs.run import JobFailure, Run

_CHECK_EVERY_S = 1


class Scrubbed(msgspec.Struct):
    volume: str
    scrubbed: list[str] = []
    left_out: list[str] = []
    chunks: int = 0
    repaired_chunks: int = 0


def scrub(run: Run, volume: Volume) -> Scrubbed:
    """One replica at a time, so that the others serve at full speed."""
    result = Scrubbed(volume.name)
    damaged = []
    members = volume.vsg.members
    for number, server in enumerate(members):
        run.progress(number, len(members), f"{volume} on {server}")
        try:
            report = _scrub_on(run, server, volume)
        except (LinkDown, Refused) as error:
            result.left_out.append(server.name)
            run.log(f"{volume} was not scrubbed on {server}: {error}.", Level.WARNING)
            continue
        result.scrubbed.append(server.name)
        result.chunks += report.chunks
        result.repaired_chunks += report.repaired_chunks
        _describe(run, f"{volume} on {server}", report)
        if report.lost_chunks or report.faults:
            damaged.append(server.name)
    if damaged:
        raise JobFailure(
            f"{volume} is still damaged on {', '.join(damaged)}: scrub again with all its "
            "servers up, and restore from a backup whatever the log still names."
        )
    if not result.scrubbed:
        raise JobFailure(f"No replica of {volume} answers: bring one back.")
    return result


def _describe(run: Run, subject: str, report: ScrubReport) -> None:
    run.log(
        f"{subject}: checked {plural(report.rows, 'row')} and {plural(report.chunks, 'chunk')}; "
        f"{report.repaired_chunks} repaired, {report.lost_chunks} lost."
    )
    for fault in report.faults:
        run.log(f"{subject}: {fault}.", Level.ERROR)
    if report.needs_refill:
        run.log(f"{subject} will be refilled from a peer.", Level.WARNING)


def _scrub_on(run: Run, server: Server, volume: Volume) -> ScrubReport:
    """Closing the connection, as a cancellation does, stops the scrub on the server."""
    with connect(server) as session:
        call = session.run(_start(session.connection, volume.pk))
        while not session.run(asyncio.wait([call], timeout=_CHECK_EVERY_S))[0]:
            run.check()
    if isinstance(outcome := call.result()[0], BaseException):
        raise outcome
    return outcome


async def _start(
    connection: Connection, volume: int
) -> "asyncio.Future[tuple[ScrubReport | BaseException]]":
    return asyncio.gather(connection.call(SCRUB, Scrub(volume)), return_exceptions=True)
