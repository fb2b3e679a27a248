from django.db import transaction
from django.http import HttpRequest
from ninja import Schema, Status

from webadmin.accounts.models import User
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Input, Router, Text, require
from webadmin.core.editing import blaming
from webadmin.core.names import page_subject, row_named
from webadmin.enrolment.invitations import Invitation, invite
from webadmin.inventory import devices, servers
from webadmin.inventory.models import Server
from webadmin.inventory.state import devices_visible_to

router = Router(tags=["enrolment"])


class ServerIn(Input):
    name: Text
    addresses: list[Text]
    listen: Text = ""


class DeviceIn(Input):
    name: Text
    user: Text = ""


class InvitationOut(Schema):
    name: str
    token: str
    command: str


@router.post("/enrolment/servers", response={201: InvitationOut})
@allow(Audience.ADMINISTRATOR)
def add_server(request: HttpRequest, body: ServerIn) -> Status[Invitation]:
    """Gives the command to paste on it."""
    actor = user_of(request)
    with transaction.atomic():
        return Status(201, invite(actor, servers.add_server(actor, **body.model_dump())))


@router.post("/enrolment/devices", response={201: InvitationOut})
@allow(Audience.USER)
def add_device(request: HttpRequest, body: DeviceIn) -> Status[Invitation]:
    """Gives the command to paste on it. Only an administrator may name another user."""
    actor = owner = user_of(request)
    if body.user not in ("", actor.username):
        require(Audience.ADMINISTRATOR, actor)
        with blaming("user"):
            owner = row_named(User.objects.all(), body.user, "username")
    with transaction.atomic():
        return Status(201, invite(actor, devices.add_device(actor, body.name, owner)))


@router.post("/enrolment/servers/{name}/token", response=InvitationOut)
@allow(Audience.ADMINISTRATOR)
def invite_server(request: HttpRequest, name: str) -> Invitation:
    """The present certificate holds until the new token is used."""
    return invite(user_of(request), page_subject(Server.objects.all(), name))


@router.post("/enrolment/devices/{name}/token", response=InvitationOut)
@allow(Audience.USER)
def invite_device(request: HttpRequest, name: str) -> Invitation:
    """The present certificate holds until the new token is used."""
    actor = user_of(request)
    return invite(actor, page_subject(devices_visible_to(actor), name))
