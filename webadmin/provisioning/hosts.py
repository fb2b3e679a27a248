"""Entering SSH access, in two steps: the host key is fetched, and then a person confirms it."""

from dataclasses import asdict, dataclass

from django.core.exceptions import ValidationError
from django.db import transaction

from rpc2 import join_address
from webadmin.accounts.models import User
from webadmin.audit.log import audit, snapshot
from webadmin.core.editing import blaming
from webadmin.enrolment.installer import SERVER_FOLDER
from webadmin.inventory.models import DEFAULT_PORT, Server
from webadmin.inventory.servers import planned_server
from webadmin.jobs.lifecycle import submit
from webadmin.jobs.models import UNFINISHED, Job
from webadmin.provisioning import job_kinds, ssh
from webadmin.provisioning.models import Secret, SshHost

MAX_SECRET_CHARACTERS = 20_000


@dataclass(frozen=True)
class Access:
    hostname: str
    username: str
    port: int = 22
    folder: str = SERVER_FOLDER
    python: str = "python3"
    is_offline: bool = False
    uses_systemd: bool = True


def propose_server(
    actor: User, name: str, access: Access, secret: Secret, addresses: list[str]
) -> SshHost:
    """For a server that is still to be installed. It replaces an earlier try under this name."""
    host = _checked(SshHost(name=name, **asdict(access)), secret)
    host.addresses = addresses or [join_address(access.hostname, DEFAULT_PORT)]
    planned_server(name, host.addresses)
    return _scan_and_store(actor, host)


def propose_access(actor: User, server: Server, access: Access, secret: Secret) -> SshHost:
    """For a server that exists, whichever way it was installed."""
    host = _checked(SshHost(name=server.name, server=server, **asdict(access)), secret)
    return _scan_and_store(actor, host)


@transaction.atomic
def trust(actor: User, host: SshHost, fingerprint: str) -> Job | None:
    """Gives the job that installs the server, if that is still to be done."""
    if fingerprint != host.fingerprint:
        raise ValidationError("That is not the fingerprint that the host showed.")
    host.is_trusted = True
    host.save(update_fields=["is_trusted"])
    audit(actor, "trusted", host, after={"fingerprint": fingerprint})
    if host.server:
        return None
    _require_idle(host.name)
    return submit(job_kinds.provision, job_kinds.OnServer(host.name), actor)


@transaction.atomic
def forget(actor: User, host: SshHost) -> None:
    _require_idle(host.name)
    audit(actor, "deleted", host, before=snapshot(host))
    host.delete()


def _checked(host: SshHost, secret: Secret) -> SshHost:
    host.full_clean(validate_unique=False)
    with blaming("private_key"):
        if not (secret.private_key or secret.password):
            raise ValidationError("Give a private key or a password.")
        if len(secret.private_key + secret.password) > MAX_SECRET_CHARACTERS:
            raise ValidationError(f"A key has at most {MAX_SECRET_CHARACTERS} characters.")
        if secret.private_key:
            ssh.load_key(secret)
    host.keep_secret(secret)
    return host


def _scan_and_store(actor: User, host: SshHost) -> SshHost:
    with blaming("hostname"):
        host.host_key = ssh.scan_host_key(host.hostname, host.port)
    with transaction.atomic():
        _require_idle(host.name)
        SshHost.objects.filter(name=host.name).delete()
        host.save()
        audit(actor, "entered", host, after=snapshot(host))
    return host


def _require_idle(name: str) -> None:
    installing = Job.objects.filter(kind=job_kinds.provision.name, state__in=UNFINISHED)
    if job := installing.filter(arguments={"server": name}).first():
        raise ValidationError(f"Job {job.pk} is installing {name}: wait for it, or cancel it.")
