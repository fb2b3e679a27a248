"""Adding a machine by one pasted command."""

from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import reverse
from django.utils.http import content_disposition_header
from django.views.decorators.http import require_POST, require_safe

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, form_page, posted
from webadmin.core.names import page_subject
from webadmin.enrolment import release
from webadmin.enrolment.invitations import invite
from webadmin.inventory import devices, servers
from webadmin.inventory.forms import DeviceForm, ServerForm
from webadmin.inventory.models import Device, Server
from webadmin.inventory.state import devices_visible_to


@allow(Audience.ANYONE)
@require_safe
def installer(request: HttpRequest) -> HttpResponse:
    return HttpResponse(release.installer_source(), "text/plain; charset=utf-8")


@allow(Audience.ANYONE)
@require_safe
def wheel(request: HttpRequest) -> HttpResponse:
    wheel = release.wheel()
    disposition = content_disposition_header(True, wheel.name)
    return HttpResponse(wheel.data, "application/zip", headers={"Content-Disposition": disposition})


@allow(Audience.ADMINISTRATOR)
def add_server(request: HttpRequest) -> HttpResponse:
    @transaction.atomic
    def act(cleaned: Cleaned) -> HttpResponse:
        return _invitation_page(request, servers.add_server(user_of(request), **cleaned))

    return form_page(
        request,
        ServerForm(posted(request)),
        act,
        "enrolment/add_server.html",
        title="Add a server",
        submit="Get the command",
        cancel_url=reverse("inventory:servers"),
    )


@allow(Audience.USER)
def add_device(request: HttpRequest) -> HttpResponse:
    user = user_of(request)
    form = DeviceForm(posted(request), initial={"user": request.GET.get("user", user)})
    if not Audience.ADMINISTRATOR.admits(user):
        del form.fields["user"]

    @transaction.atomic
    def act(cleaned: Cleaned) -> HttpResponse:
        device = devices.add_device(user, cleaned["name"], cleaned.get("user", user))
        return _invitation_page(request, device)

    return form_page(
        request,
        form,
        act,
        title="Enrol a laptop",
        submit="Get the command",
        cancel_url=reverse("inventory:devices"),
    )


@allow(Audience.ADMINISTRATOR)
@require_POST
def server_command(request: HttpRequest, name: str) -> HttpResponse:
    return _invitation_page(request, page_subject(Server.objects.all(), name))


@allow(Audience.USER)
@require_POST
def device_command(request: HttpRequest, name: str) -> HttpResponse:
    return _invitation_page(request, page_subject(devices_visible_to(user_of(request)), name))


@allow(Audience.ADMINISTRATOR)
@require_safe
def server_progress(request: HttpRequest, name: str) -> HttpResponse:
    server = page_subject(Server.objects.all(), name)
    return render(request, "enrolment/progress.html", _progress(server))


@allow(Audience.USER)
@require_safe
def device_progress(request: HttpRequest, name: str) -> HttpResponse:
    device = page_subject(devices_visible_to(user_of(request)), name)
    return render(request, "enrolment/progress.html", _progress(device))


def _invitation_page(request: HttpRequest, member: Server | Device) -> HttpResponse:
    """No redirect follows, since the token is kept nowhere."""
    invitation = invite(user_of(request), member)
    return render(
        request, "enrolment/command.html", {"invitation": invitation, **_progress(member)}
    )


def _progress(member: Server | Device) -> dict[str, object]:
    is_server = isinstance(member, Server)
    view = "enrolment:server-progress" if is_server else "enrolment:device-progress"
    return {
        "member": member,
        "is_server": is_server,
        "unspent": member.tokens.filter(spent_on=None).first(),
        "progress_url": reverse(view, args=[member.name]),
    }
