from django.http import HttpRequest
from ninja.pagination import paginate

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Router
from webadmin.inventory import state, tasks
from webadmin.inventory.configuration import published_number
from webadmin.inventory.schemas import DeviceOut, ServerOut, VolumeOut

router = Router(tags=["cluster"])


@router.get("/servers", response=list[ServerOut])
@allow(Audience.VIEWER)
@paginate
def list_servers(request: HttpRequest) -> list[ServerOut]:
    number = published_number()
    return [ServerOut.of(live, number) for live in state.live_servers()]


@router.get("/volumes", response=list[VolumeOut])
@allow(Audience.VIEWER)
@paginate
def list_volumes(request: HttpRequest) -> list[VolumeOut]:
    return [VolumeOut.of(live) for live in state.live_volumes(state.live_servers())]


@router.get("/devices", response=list[DeviceOut])
@allow(Audience.USER)
@paginate
def list_devices(request: HttpRequest) -> list[DeviceOut]:
    """A plain user gets only their own."""
    devices = state.devices_visible_to(user_of(request))
    return [DeviceOut.of(live) for live in state.live_devices(state.live_servers(), devices)]


@router.post("/poll", response={204: None})
@allow(Audience.OPERATOR)
def poll_now(request: HttpRequest) -> None:
    """Asks every server for its state, without waiting for the schedule."""
    tasks.poll()
