"""vice status"""

import asyncio
from pathlib import Path

import click
from msgspec.structs import asdict

from cluster.commands import Failure, echo_json, humane_size, json_option, plural, printable
from cluster.enrolment import Membership
from cluster.host import Host
from cluster.host.lock import FolderBusy, lock_folder
from cluster.protocol.control import STATUS, ServerStatus
from cluster.server.cli.folder import (
    ADDRESS_FILE,
    explaining_failures,
    membership_in,
    stopped_replicas,
)
from cluster.server.keeper import load_configuration
from cluster.server.reception import RELEASE
from cluster.server.volume import status_of
from rpc2 import LinkDown, Refused, Service, TlsNetwork, join_address, split_address

_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}


@click.command()
@json_option
@click.pass_obj
def status(folder: Path, as_json: bool) -> None:
    """Show the server's volumes, peers and clients.

    \b
    Example:
      vice status --json
    """
    with explaining_failures():
        membership = membership_in(folder)
        try:
            with lock_folder(folder, "vice"):
                found, is_running = _read(membership.identity.name, Host.real(folder)), False
        except FolderBusy:
            found, is_running = asyncio.run(_ask(membership, _address_in(folder))), True
    if as_json:
        replicas = [asdict(each) | {"vector": dict(each.vector)} for each in found.replicas]
        clients = [asdict(client) for client in found.clients]
        echo_json(asdict(found) | {"running": is_running, "replicas": replicas, "clients": clients})
    else:
        _show(found, is_running)


def _read(server: str, host: Host) -> ServerStatus:
    configuration = load_configuration(host.disk)
    replicas = tuple(status_of(*each) for each in stopped_replicas(server, host))
    number = configuration.number if configuration else 0
    return ServerStatus(server, RELEASE, number, *host.disk.space(), replicas, (), ())


def _address_in(folder: Path) -> str:
    try:
        host, port = split_address((folder / ADDRESS_FILE).read_text())
    except (FileNotFoundError, ValueError) as error:
        raise Failure(f"{folder} is in use, but no server listens yet: try again") from error
    return join_address(_LOOPBACK_FOR.get(host, host), port)


async def _ask(membership: Membership, address: str) -> ServerStatus:
    try:
        network = TlsNetwork(membership.credentials)
        connection = await network.dial(address, Service(), membership.identity.name)
        try:
            return await connection.call(STATUS, None)
        finally:
            connection.close()
    except (LinkDown, Refused) as error:
        raise Failure(f"the server does not answer ({error}): see its log") from error


def _show(found: ServerStatus, is_running: bool) -> None:
    number = found.configuration_number
    lines = [
        f"{found.name} is {'running' if is_running else 'stopped'}, release {found.release}",
        f"configuration: {number or 'none yet; the admin sends it once the server runs'}",
        f"disk: {humane_size(found.disk_free_bytes)} free of {humane_size(found.disk_total_bytes)}",
    ]
    if is_running:
        lines.append(f"peers: {', '.join(found.peers) or 'none in reach'}")
        lines.append(f"clients: {len(found.clients)}")
    lines += (
        f"volume {each.volume}: {each.state}, {humane_size(each.used_bytes)} of files, "
        f"{humane_size(each.stored_bytes)} stored, {plural(each.conflicts, 'conflict')}, "
        f"digest {each.digest[:12]}"
        for each in found.replicas
    )
    click.echo("\n".join(map(printable, lines)))
