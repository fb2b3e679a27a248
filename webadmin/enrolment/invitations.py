"""The one command that installs this release on a machine, and joins it."""

from dataclasses import dataclass

from webadmin.accounts.models import User
from webadmin.enrolment import release
from webadmin.enrolment.admission import issue_token
from webadmin.inventory.devices import require_enrolment
from webadmin.inventory.models import Device, Server


@dataclass(frozen=True)
class Invitation:
    name: str
    token: str
    command: str


def invite(actor: User, member: Server | Device) -> Invitation:
    if isinstance(member, Device):
        require_enrolment(actor, member.user)
    token = issue_token(member, actor)
    role = "laptop" if isinstance(member, Device) else "server"
    return Invitation(member.name, token, release.command(role, token))
