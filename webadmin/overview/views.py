from django.db.models import F
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.views.decorators.http import require_safe

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.health import verdict
from webadmin.inventory import state
from webadmin.inventory.models import Vsg

_LAPTOPS_SHOWN = 10
_VOLUMES_SHOWN = 10


@allow(Audience.USER)
@require_safe
def overview(request: HttpRequest) -> HttpResponse:
    user = user_of(request)
    servers = state.live_servers()
    devices = state.devices_visible_to(user).order_by(F("last_seen").desc(nulls_last=True), "name")
    laptops = state.live_devices(servers, devices)
    context = {
        "laptops": laptops[:_LAPTOPS_SHOWN],
        "laptop_count": len(laptops),
        "laptops_connected": sum(live.presence is state.Presence.CONNECTED for live in laptops),
    }
    if Audience.VIEWER.admits(user):
        volumes = state.live_volumes(servers)
        statuses = [status for live in volumes if (status := live.freshest)]
        context |= {
            "verdict": verdict(),
            "servers": servers,
            "has_vsg": Vsg.objects.exists(),
            "servers_up": sum(live.reach is state.Reach.UP for live in servers),
            "volumes": volumes[:_VOLUMES_SHOWN],
            "volume_count": len(volumes),
            "used_bytes": sum(status.used_bytes for status in statuses) if statuses else None,
            "conflicts": sum(status.conflicts for status in statuses) if statuses else None,
        }
    return render(request, "overview/overview.html", context)
