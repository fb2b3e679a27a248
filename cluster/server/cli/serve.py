"""vice serve"""

import asyncio
import logging
import signal
import time
from contextlib import suppress
from pathlib import Path

import click
import uvloop

from cluster.commands import Failure
from cluster.enrolment import EnrolmentError, Membership, renew, renewal_due
from cluster.host import Host
from cluster.host.lock import lock_folder
from cluster.server.cli.folder import ADDRESS_FILE, explaining_failures, membership_in
from cluster.server.vice import Vice
from rpc2 import TlsNetwork, split_address

log = logging.getLogger("vice")

_RENEWAL_CHECK_S = 3600


def _checked(context: click.Context, option: click.Parameter, address: str | None) -> str | None:
    try:
        if address is not None:
            split_address(address)
    except ValueError as error:
        raise click.BadParameter(str(error)) from error
    return address


@click.command()
@click.option(
    "--listen",
    metavar="HOST:PORT",
    callback=_checked,
    help="Where to accept connections. [default: as registered in the admin]",
)
@click.pass_obj
def serve(folder: Path, listen: str | None) -> None:
    """Serve files until SIGTERM or Ctrl-C.

    \b
    Example:
      vice serve --listen 0.0.0.0:2432
    """
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    with explaining_failures():
        membership = membership_in(folder)
        if not (address := listen or membership.listen):
            raise Failure("no address is registered for this server: give one with --listen")
        with lock_folder(folder, "vice"):
            uvloop.run(_serve(folder, membership, address))


async def _serve(folder: Path, membership: Membership, address: str) -> None:
    stopping = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    network = TlsNetwork(membership.credentials)
    vice = Vice(membership.identity.name, Host.real(folder), network)
    await vice.start(address)
    work = stopping.wait(), vice.failed.wait(), _keep_renewing(folder, membership, network)
    tasks = [asyncio.create_task(each) for each in work]
    try:
        with suppress(OSError):  # only `vice status` needs it, and a full disk must not stop us
            (folder / ADDRESS_FILE).write_text(vice.address)
        log.info("%s is listening on %s", vice.name, vice.address)
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await vice.stop()
    if vice.failed.is_set():
        raise Failure("the server stopped after the failure logged above: run `vice check`")


async def _keep_renewing(folder: Path, membership: Membership, network: TlsNetwork) -> None:
    while True:
        if renewal_due(membership, time.time()):
            try:
                membership = await asyncio.to_thread(renew, folder)
                network.credentials = membership.credentials
            except EnrolmentError as error:
                log.warning("the certificate could not be renewed yet: %s", error)
        await asyncio.sleep(_RENEWAL_CHECK_S)
