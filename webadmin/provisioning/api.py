"""Starting, stopping, restarting and upgrading are jobs: see `job_kinds`."""

from django.db.models import QuerySet
from django.http import HttpRequest
from ninja import Schema, Status
from ninja.pagination import paginate

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Input, Router, Text
from webadmin.core.names import page_subject
from webadmin.enrolment.installer import SERVER_FOLDER
from webadmin.inventory.models import Server
from webadmin.provisioning import hosts, job_kinds
from webadmin.provisioning.models import Secret, SshHost
from webadmin.provisioning.ssh import open_shell

router = Router(tags=["provisioning"])


class AccessIn(Input):
    hostname: Text
    username: Text
    port: int = 22
    private_key: Text = ""
    password: Text = ""
    folder: Text = SERVER_FOLDER
    python: Text = "python3"
    is_offline: bool = False
    uses_systemd: bool = True

    def parts(self) -> tuple[hosts.Access, Secret]:
        fields = self.model_dump(include=set(hosts.Access.__dataclass_fields__))
        return hosts.Access(**fields), Secret(self.private_key, self.password)


class NewServerIn(AccessIn):
    name: Text
    addresses: list[Text] = []


class TrustIn(Input):
    fingerprint: Text


class HostOut(Schema):
    name: str
    hostname: str
    port: int
    username: str
    key_type: str
    fingerprint: str
    is_trusted: bool
    build: str


class TrustOut(Schema):
    job: int | None


class LogOut(Schema):
    lines: list[str]


@router.get("/ssh-hosts", response=list[HostOut])
@allow(Audience.VIEWER)
@paginate
def list_hosts(request: HttpRequest) -> QuerySet[SshHost]:
    return SshHost.objects.all()


@router.post("/ssh-hosts", response={201: HostOut})
@allow(Audience.ADMINISTRATOR)
def propose_server(request: HttpRequest, body: NewServerIn) -> Status[SshHost]:
    """Fetches the host key of a machine that is to become a server. Check it, then trust it."""
    host = hosts.propose_server(user_of(request), body.name, *body.parts(), body.addresses)
    return Status(201, host)


@router.put("/ssh-hosts/{name}", response=HostOut)
@allow(Audience.ADMINISTRATOR)
def propose_access(request: HttpRequest, name: str, body: AccessIn) -> SshHost:
    """The same, for a server that exists."""
    server = page_subject(Server.objects.all(), name)
    return hosts.propose_access(user_of(request), server, *body.parts())


@router.post("/ssh-hosts/{name}/trust", response=TrustOut)
@allow(Audience.ADMINISTRATOR)
def trust_host(request: HttpRequest, name: str, body: TrustIn) -> TrustOut:
    """For a new server, gives the job that installs it."""
    job = hosts.trust(user_of(request), page_subject(SshHost.objects.all(), name), body.fingerprint)
    return TrustOut(job=job.pk if job else None)


@router.delete("/ssh-hosts/{name}", response={204: None})
@allow(Audience.ADMINISTRATOR)
def forget_host(request: HttpRequest, name: str) -> None:
    hosts.forget(user_of(request), page_subject(SshHost.objects.all(), name))


@router.get("/servers/{name}/logs", response=LogOut)
@allow(Audience.OPERATOR)
def read_logs(request: HttpRequest, name: str) -> LogOut:
    """The last lines, fetched over SSH."""
    host, _ = job_kinds.managed(page_subject(Server.objects.all(), name).name)
    with open_shell(host) as shell:
        return LogOut(lines=shell.logs())
