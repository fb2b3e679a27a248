"""One job at a time may stop a server, or two could each count on the other's replica."""

import msgspec
from django.core.exceptions import ValidationError

from webadmin.core.access import Audience
from webadmin.core.names import row_named
from webadmin.inventory.models import Server
from webadmin.inventory.turns import Turns
from webadmin.jobs.kinds import job_kind
from webadmin.jobs.run import Run
from webadmin.provisioning import operations
from webadmin.provisioning.models import SshHost
from webadmin.provisioning.ssh import open_shell

_TURNS = Turns(("stop-server", "restart-server", "upgrade"))


class OnServer(msgspec.Struct):
    server: str


class Stopping(OnServer):
    force: bool = False
    """Even if it is not safe to stop."""


class Upgrade(msgspec.Struct):
    servers: list[str] = []
    """By default, all that have SSH access."""
    force: bool = False


def managed(name: str) -> tuple[SshHost, Server]:
    server = row_named(Server.objects.all(), name)
    if (host := SshHost.objects.filter(server=server, is_trusted=True).first()) is None:
        raise ValidationError(f"{server} has no SSH access: enter it on the server's page.")
    return host, server


def _host(arguments: OnServer) -> SshHost:
    return row_named(SshHost.objects.all(), arguments.server)


@job_kind(
    "provision", OnServer, title="Install {server}", audience=Audience.ADMINISTRATOR, validate=_host
)
def provision(run: Run, arguments: OnServer) -> None:
    operations.provision(run, _host(arguments))


@job_kind("start-server", OnServer, title="Start {server}", validate=lambda a: managed(a.server))
def start(run: Run, arguments: OnServer) -> None:
    host, server = managed(arguments.server)
    with open_shell(host) as shell:
        operations.start(run, shell, server)


def _check_stopping(arguments: Stopping) -> None:
    _TURNS.require_free()
    _, server = managed(arguments.server)
    if not arguments.force and (objection := operations.objection(server)):
        raise ValidationError(objection)


@job_kind("stop-server", Stopping, title="Stop {server}", validate=_check_stopping)
def stop(run: Run, arguments: Stopping) -> None:
    _TURNS.take(run)
    host, server = managed(arguments.server)
    with open_shell(host) as shell:
        operations.stop(run, shell, server, arguments.force)


@job_kind("restart-server", Stopping, title="Restart {server}", validate=_check_stopping)
def restart(run: Run, arguments: Stopping) -> None:
    _TURNS.take(run)
    host, server = managed(arguments.server)
    with open_shell(host) as shell:
        operations.stop(run, shell, server, arguments.force)
        operations.start(run, shell, server)


def _chosen(arguments: Upgrade) -> list[tuple[SshHost, Server]]:
    every = Server.objects.filter(ssh_host__is_trusted=True).values_list("name", flat=True)
    if not (names := arguments.servers or list(every)):
        raise ValidationError("No server has SSH access, so none can be upgraded from here.")
    return [managed(name) for name in dict.fromkeys(names)]


def _check_upgrade(arguments: Upgrade) -> None:
    _TURNS.require_free()
    _chosen(arguments)


@job_kind("upgrade", Upgrade, title="Upgrade servers", validate=_check_upgrade)
def upgrade(run: Run, arguments: Upgrade) -> None:
    _TURNS.take(run)
    chosen = _chosen(arguments)
    for done, (host, server) in enumerate(chosen):
        run.progress(done, len(chosen), server.name)
        operations.upgrade(run, host, server, arguments.force)
