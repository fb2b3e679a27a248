"""What the jobs do to a machine."""

import time
from collections.abc import Callable

from django.core.exceptions import ValidationError

from webadmin.enrolment import release
from webadmin.enrolment.admission import issue_token
from webadmin.inventory import servers, state
from webadmin.inventory.models import Server
from webadmin.inventory.polling import poll_servers
from webadmin.inventory.safety import objections_to_stopping
from webadmin.jobs.models import Level
from webadmin.jobs.run import Cancelled, Run
from webadmin.provisioning.models import SshHost
from webadmin.provisioning.ssh import Shell, open_shell

PATIENCE_S = 30.0
"""For a server that has started to answer, and for replicas to catch up before one stops."""
_PAUSE_S = 0.3


def provision(run: Run, host: SshHost) -> None:
    """A failure leaves no server here, and nothing of ours on the machine."""
    with open_shell(host) as shell:
        run.log(f"Logged in to {host.hostname} as {host.username}.")
        if not run.checkpoint(bool):
            servers.planned_server(host.name, host.addresses)
            run.log(shell.step("check-new"))
            run.save_checkpoint(True)  # from here on, what is in the folder is this job's
        try:
            _install_and_join(run, shell, host)
        except (ValidationError, Cancelled):
            _withdraw(run, shell, host)
            raise


def start(run: Run, shell: Shell, server: Server) -> None:
    run.log(shell.step("start"))

    def silence() -> str:
        if poll_servers([server]):
            return ""
        poll = state.live_server(server).poll
        return (
            f"{server} runs, but does not answer at {server.addresses[0]} "
            f"({poll.error if poll else 'no reply'}): open that port, or correct its address."
        )

    _wait_out(silence)
    run.log(f"{server} answers at {server.addresses[0]}.")


def stop(run: Run, shell: Shell, server: Server, is_forced: bool) -> None:
    def danger() -> str:
        run.check()
        poll_servers()
        return objection(server, can_wait=False)

    if not is_forced:
        _wait_out(danger)
    run.log(shell.step("stop"))
    poll_servers([server])


def objection(server: Server, *, can_wait: bool = True) -> str:
    volumes = state.live_volumes(state.live_servers())
    objections = objections_to_stopping(server, volumes, can_wait=can_wait)
    return f"{server} is not safe to stop. {' '.join(objections[:3])}" if objections else ""


def upgrade(run: Run, host: SshHost, server: Server, is_forced: bool) -> None:
    """Installs first, so that the server is down only for a restart. A failure goes back."""
    wheel = release.wheel()
    if host.build == wheel.build:
        run.log(f"{server} has this release already.")
        return
    with open_shell(host) as shell:
        run.log(f"{server}: {shell.step('check')} Installing Codetta {wheel.version}.")
        shell.install(wheel, run.check)
        stop(run, shell, server, is_forced)
        previous = shell.step("switch", wheel.build)
        try:
            start(run, shell, server)
        except ValidationError:
            run.log(f"Putting {server} back on its earlier release.", Level.WARNING)
            shell.step("stop")
            shell.step("switch", previous)
            run.log(shell.step("start"))
            raise
    SshHost.objects.filter(pk=host.pk).update(build=wheel.build)


def _install_and_join(run: Run, shell: Shell, host: SshHost) -> None:
    wheel, actor = release.wheel(), run.job.created_by
    run.progress(1, 4, "installing")
    run.log(f"Installing Codetta {wheel.version} (build {wheel.build}) in {host.folder}.")
    shell.install(wheel, run.check)
    shell.step("switch", wheel.build)
    run.progress(2, 4, "joining")
    host.server = host.server or servers.add_server(actor, host.name, host.addresses)
    host.build = wheel.build
    host.save(update_fields=["server", "build"])
    if not host.server.has_joined:
        shell.step("join", issue_token(host.server, actor))
    run.log(f"Joined as {host.name}.")
    run.progress(3, 4, "starting")
    start(run, shell, host.server)


def _withdraw(run: Run, shell: Shell, host: SshHost) -> None:
    server = Server.objects.filter(ssh_host=host).first()
    if server and server.seats.exists():
        run.log(f"{server} is in a VSG already, so it stays installed.", Level.WARNING)
        return
    try:
        run.log(shell.step("erase"))
        run.save_checkpoint(False)
    except ValidationError as error:
        run.log(f"{host.folder} could not be cleared. {error.messages[0]}", Level.WARNING)
    if server:
        SshHost.objects.filter(pk=host.pk).update(server=None, build="")  # kept for a retry
        servers.remove_server(run.job.created_by, server)


def _wait_out(obstacle: Callable[[], str]) -> None:
    deadline_s = time.monotonic() + PATIENCE_S
    while cause := obstacle():
        if time.monotonic() >= deadline_s:
            raise ValidationError(cause)
        time.sleep(_PAUSE_S)
