"""Servers, VSGs, volumes and devices. Those that join are added through `enrolment.api`."""

from dataclasses import replace

from django.db.models import QuerySet
from django.http import HttpRequest
from ninja import Schema, Status
from ninja.pagination import paginate

from cluster.volume import acl
from webadmin.accounts.models import User
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Input, Router, Text
from webadmin.core.editing import blaming
from webadmin.core.names import page_subject, row_named
from webadmin.files import mounts
from webadmin.inventory import devices, servers, state, tasks, volumes
from webadmin.inventory.configuration import published_number
from webadmin.inventory.models import Server, Volume, Vsg
from webadmin.inventory.safety import objections_to_stopping
from webadmin.inventory.schemas import DeviceOut, ServerOut, VolumeOut, VsgOut
from webadmin.telemetry.standing import volume_names

router = Router(tags=["cluster"])


class AddressesIn(Input):
    addresses: list[Text]


class VsgIn(Input):
    name: Text
    servers: list[Text]


class VolumeIn(Input):
    name: Text
    vsg: Text
    owner: Text = acl.ANY_USER
    mount_at: Text = ""
    quota_bytes: int = 0
    history_days: int = 30
    blocks_conflicts: bool = False


class PolicyIn(Input):
    quota_bytes: int | None = None
    history_days: int | None = None
    blocks_conflicts: bool | None = None


class HomeIn(Input):
    vsg: Text
    quota_bytes: int = 0


class PathIn(Input):
    path: Text


class SafetyOut(Schema):
    is_safe: bool
    objections: list[str]


@router.post("/poll", response={204: None})
@allow(Audience.OPERATOR)
def poll_now(request: HttpRequest) -> None:
    """Asks every server for its state, without waiting for the schedule."""
    tasks.poll()


@router.get("/servers", response=list[ServerOut])
@allow(Audience.VIEWER)
@paginate
def list_servers(request: HttpRequest) -> list[ServerOut]:
    number = published_number()
    return [ServerOut.of(live, number) for live in state.live_servers()]


@router.get("/servers/{name}", response=ServerOut)
@allow(Audience.VIEWER)
def get_server(request: HttpRequest, name: str) -> ServerOut:
    server = page_subject(Server.objects.all(), name)
    return ServerOut.of(state.live_server(server), published_number())


@router.patch("/servers/{name}", response=ServerOut)
@allow(Audience.ADMINISTRATOR)
def change_server(request: HttpRequest, name: str, body: AddressesIn) -> ServerOut:
    server = page_subject(Server.objects.all(), name)
    servers.readdress_server(user_of(request), server, body.addresses)
    return get_server(request, name)


@router.delete("/servers/{name}", response={204: None})
@allow(Audience.ADMINISTRATOR)
def remove_server(request: HttpRequest, name: str) -> None:
    """Refused until it has been drained."""
    servers.remove_server(user_of(request), page_subject(Server.objects.all(), name))


@router.get("/servers/{name}/safe-to-stop", response=SafetyOut)
@allow(Audience.VIEWER)
def is_safe_to_stop(request: HttpRequest, name: str) -> SafetyOut:
    server = page_subject(Server.objects.all(), name)
    objections = objections_to_stopping(server, state.live_volumes(state.live_servers()))
    return SafetyOut(is_safe=not objections, objections=objections)


@router.get("/vsgs", response=list[VsgOut])
@allow(Audience.VIEWER)
@paginate
def list_vsgs(request: HttpRequest) -> QuerySet[Vsg]:
    return Vsg.objects.prefetch_related("seats__server")


@router.post("/vsgs", response={201: VsgOut})
@allow(Audience.OPERATOR)
def create_vsg(request: HttpRequest, body: VsgIn) -> Status[Vsg]:
    """The first server is the preferred one. A `replicas` job changes them."""
    with blaming("servers"):
        members = [row_named(Server.objects.all(), name) for name in body.servers]
    return Status(201, servers.add_vsg(user_of(request), body.name, members))


@router.delete("/vsgs/{name}", response={204: None})
@allow(Audience.OPERATOR)
def delete_vsg(request: HttpRequest, name: str) -> None:
    servers.delete_vsg(user_of(request), page_subject(Vsg.objects.all(), name))


@router.get("/volumes", response=list[VolumeOut])
@allow(Audience.VIEWER)
@paginate
def list_volumes(request: HttpRequest) -> list[VolumeOut]:
    return [VolumeOut.of(live) for live in state.live_volumes(state.live_servers())]


@router.post("/volumes", response={201: VolumeOut})
@allow(Audience.OPERATOR)
def create_volume(request: HttpRequest, body: VolumeIn) -> Status[VolumeOut]:
    policy = volumes.Policy(body.quota_bytes, body.history_days, body.blocks_conflicts)
    volume = volumes.add_volume(
        user_of(request),
        body.name,
        _vsg(body.vsg),
        policy,
        owner=body.owner,
        mount_at=body.mount_at,
    )
    return Status(201, VolumeOut.of(state.live_volume(volume)))


@router.post("/users/{name}/home", response={201: VolumeOut})
@allow(Audience.ADMINISTRATOR)
def create_home(request: HttpRequest, name: str, body: HomeIn) -> Status[VolumeOut]:
    """A volume that only this user may use, at /home/NAME."""
    user = page_subject(User.objects.all(), name, "username")
    volume = volumes.add_home(user_of(request), user, _vsg(body.vsg), body.quota_bytes)
    return Status(201, VolumeOut.of(state.live_volume(volume)))


@router.get("/volumes/{name}", response=VolumeOut)
@allow(Audience.VIEWER)
def get_volume(request: HttpRequest, name: str) -> VolumeOut:
    return VolumeOut.of(state.live_volume(page_subject(Volume.objects.all(), name)))


@router.patch("/volumes/{name}", response=VolumeOut)
@allow(Audience.OPERATOR)
def change_volume(request: HttpRequest, name: str, body: PolicyIn) -> VolumeOut:
    volume = page_subject(Volume.objects.all(), name)
    policy = replace(volumes.policy_of(volume), **body.model_dump(exclude_none=True))
    volumes.set_policy(user_of(request), volume, policy)
    return get_volume(request, name)


@router.delete("/volumes/{name}", response={204: None})
@allow(Audience.ADMINISTRATOR)
def delete_volume(request: HttpRequest, name: str) -> None:
    """Every server erases it, with its history and snapshots."""
    volumes.delete_volume(user_of(request), page_subject(Volume.objects.all(), name))


@router.post("/volumes/{name}/mount", response={204: None})
@allow(Audience.OPERATOR)
def mount_volume(request: HttpRequest, name: str, body: PathIn) -> None:
    mounts.mount(page_subject(Volume.objects.all(), name), body.path, user_of(request))


@router.post("/volumes/{name}/unmount", response={204: None})
@allow(Audience.OPERATOR)
def unmount_volume(request: HttpRequest, name: str, body: PathIn) -> None:
    mounts.unmount(page_subject(Volume.objects.all(), name), body.path, user_of(request))


@router.get("/devices", response=list[DeviceOut])
@allow(Audience.USER)
@paginate
def list_devices(request: HttpRequest) -> list[DeviceOut]:
    """A plain user gets only their own."""
    visible = state.devices_visible_to(user_of(request)).select_related("latest")
    names = volume_names()
    return [DeviceOut.of(live, names) for live in state.live_devices(state.live_servers(), visible)]


@router.get("/devices/{name}", response=DeviceOut)
@allow(Audience.USER)
def get_device(request: HttpRequest, name: str) -> DeviceOut:
    device = page_subject(state.devices_visible_to(user_of(request)), name)
    return DeviceOut.of(state.live_devices(state.live_servers(), [device])[0], volume_names())


@router.post("/devices/{name}/revoke", response={204: None})
@allow(Audience.USER)
def revoke_device(request: HttpRequest, name: str) -> None:
    """For its user, or an operator."""
    user = user_of(request)
    devices.revoke_device(user, page_subject(state.devices_visible_to(user), name))


@router.delete("/devices/{name}", response={204: None})
@allow(Audience.USER)
def delete_device(request: HttpRequest, name: str) -> None:
    """For its user, or an operator. It is revoked too."""
    user = user_of(request)
    devices.delete_device(user, page_subject(state.devices_visible_to(user), name))


def _vsg(name: str) -> Vsg:
    with blaming("vsg"):
        return row_named(Vsg.objects.all(), name)
