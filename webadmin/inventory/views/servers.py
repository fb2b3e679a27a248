from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.views.decorators.http import require_safe

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, confirm_page, form_page, posted
from webadmin.core.names import page_subject
from webadmin.inventory import placement_jobs, servers, state
from webadmin.inventory.forms import AddressForm, DrainForm
from webadmin.inventory.models import Server
from webadmin.inventory.safety import objections_to_stopping
from webadmin.jobs.lifecycle import submit

_ROWS_SHOWN = 50


@allow(Audience.VIEWER)
@require_safe
def index(request: HttpRequest) -> HttpResponse:
    lives = state.live_servers()
    volumes = state.live_volumes(lives)
    rows = [(live, objections_to_stopping(live.server, volumes)) for live in lives]
    return render(request, "inventory/servers.html", {"rows": rows})


@allow(Audience.VIEWER)
@require_safe
def detail(request: HttpRequest, name: str) -> HttpResponse:
    server = page_subject(Server.objects.all(), name)
    lives = state.live_servers()
    volumes = state.live_volumes(lives)
    replicas = [(v.volume, r) for v in volumes for r in v.replicas if r.server == server]
    context = {
        "server": server,
        "live": next(live for live in lives if live.server == server),
        "objections": objections_to_stopping(server, volumes),
        "replicas": replicas[:_ROWS_SHOWN],
        "replica_count": len(replicas),
        "vsgs": list(server.vsgs.all()),
    }
    return render(request, "inventory/server.html", context)


@allow(Audience.ADMINISTRATOR)
def edit(request: HttpRequest, name: str) -> HttpResponse:
    server = page_subject(Server.objects.all(), name)

    def act(cleaned: Cleaned) -> HttpResponse:
        servers.readdress_server(user_of(request), server, cleaned["addresses"])
        return redirect(server)

    form = AddressForm(posted(request), initial={"addresses": server.addresses})
    return form_page(
        request, form, act, title=f"Addresses of {name}", cancel_url=server.get_absolute_url()
    )


@allow(Audience.OPERATOR)
def drain(request: HttpRequest, name: str) -> HttpResponse:
    server = page_subject(Server.objects.all(), name)

    def act(cleaned: Cleaned) -> HttpResponse:
        heir = str(cleaned["replacement"] or "")
        arguments = placement_jobs.Drain(name, heir, cleaned["accept_loss"])
        return redirect(submit(placement_jobs.drain, arguments, user_of(request)))

    return form_page(
        request,
        DrainForm(posted(request)).offering(Server.objects.enrolled().exclude(pk=server.pk)),
        act,
        title=f"Drain or replace {name}",
        explanation=f"A job takes {name} out of every VSG, once the other servers have all of its "
        "changes. The volumes stay in use. This is also how a dead server is replaced.",
        submit="Drain",
        cancel_url=server.get_absolute_url(),
    )


@allow(Audience.ADMINISTRATOR)
def remove(request: HttpRequest, name: str) -> HttpResponse:
    server = page_subject(Server.objects.all(), name)

    def act() -> HttpResponse:
        servers.remove_server(user_of(request), server)
        messages.success(request, f"{name} was removed.")
        return redirect(reverse("inventory:servers"))

    return confirm_page(
        request,
        act,
        title=f"Remove {name}",
        explanation="Its certificate is revoked and its SSH access is forgotten, so stop it first. "
        "Its folder stays on the host, but any change that only it has can no longer come back.",
        submit="Remove the server",
        cancel_url=server.get_absolute_url(),
    )
