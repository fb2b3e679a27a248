from django.contrib import messages
from django.core.paginator import Paginator
from django.db.models import Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_safe

from cluster.commands import humane_size, printable
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import confirm_page
from webadmin.core.names import page_subject
from webadmin.inventory import devices, state
from webadmin.inventory.models import Device

_PER_PAGE = 50


@allow(Audience.USER)
@require_safe
def index(request: HttpRequest) -> HttpResponse:
    query = printable(request.GET.get("q", "").strip())
    matching = Q(name__icontains=query) | Q(user__username__icontains=query)
    chosen = state.devices_visible_to(user_of(request)).filter(matching)
    page = Paginator(chosen, _PER_PAGE).get_page(request.GET.get("page"))
    laptops = state.live_devices(state.live_servers(), page)
    return render(
        request, "inventory/devices.html", {"page": page, "laptops": laptops, "query": query}
    )


@allow(Audience.USER)
@require_safe
def detail(request: HttpRequest, name: str) -> HttpResponse:
    user = user_of(request)
    device = page_subject(state.devices_visible_to(user), name)
    context = {
        "device": device,
        "live": state.live_devices(state.live_servers(), [device])[0],
        "may_enrol": devices.may_enrol(user, device.user),
        "may_revoke": devices.may_revoke(user, device),
    }
    return render(request, "inventory/device.html", context)


@allow(Audience.USER)
def revoke(request: HttpRequest, name: str) -> HttpResponse:
    device = _revocable(request, name)

    def act() -> HttpResponse:
        devices.revoke_device(user_of(request), device)
        return redirect(device)

    return confirm_page(
        request,
        act,
        title=f"Revoke {name}",
        explanation=_consequences(device),
        submit="Revoke the laptop",
        cancel_url=device.get_absolute_url(),
    )


@allow(Audience.USER)
def delete(request: HttpRequest, name: str) -> HttpResponse:
    device = _revocable(request, name)

    def act() -> HttpResponse:
        devices.delete_device(user_of(request), device)
        messages.success(request, f"{name} was deleted.")
        return redirect("inventory:devices")

    return confirm_page(
        request,
        act,
        title=f"Delete {name}",
        explanation=f"It is revoked, and its reports are forgotten. {_consequences(device)}",
        submit="Delete the laptop",
        cancel_url=device.get_absolute_url(),
    )


def _revocable(request: HttpRequest, name: str) -> Device:
    device = page_subject(state.devices_visible_to(user_of(request)), name)
    devices.require_revocation(user_of(request), device)
    return device


def _consequences(device: Device) -> str:
    known = f" ({humane_size(device.pending_bytes)} at last report)" if device.pending_bytes else ""
    return (
        "The servers cut its connections and refuse it from then on. What it has cached stays on "
        f"it. Work that it has not sent{known} can only be rescued there, with `venus export`."
    )
