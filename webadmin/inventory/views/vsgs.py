from django.contrib import messages
from django.db.models import Count
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.views.decorators.http import require_safe

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, confirm_page, form_page, posted
from webadmin.core.names import page_subject
from webadmin.inventory import placement_jobs, servers
from webadmin.inventory.forms import MembersForm, VsgForm
from webadmin.inventory.models import Server, Vsg
from webadmin.jobs.lifecycle import submit


@allow(Audience.VIEWER)
@require_safe
def index(request: HttpRequest) -> HttpResponse:
    vsgs = Vsg.objects.annotate(volume_count=Count("volumes")).prefetch_related("seats__server")
    context = {"vsgs": vsgs.order_by("name"), "job": placement_jobs.TURNS.current()}
    return render(request, "inventory/vsgs.html", context)


@allow(Audience.OPERATOR)
def add(request: HttpRequest) -> HttpResponse:
    if not Server.objects.exists():
        messages.info(request, "A VSG is made of servers, so add a server first.")
        return redirect("inventory:servers")
    form = VsgForm(posted(request))

    def act(cleaned: Cleaned) -> HttpResponse:
        vsg = servers.add_vsg(user_of(request), cleaned["name"], form.members())
        messages.success(request, f"{vsg} is ready for volumes.")
        return redirect("inventory:vsgs")

    return form_page(
        request,
        form,
        act,
        title="Create a VSG",
        explanation="A volume storage group is a set of servers that hold the same volumes.",
        submit="Create",
        cancel_url=reverse("inventory:vsgs"),
    )


@allow(Audience.OPERATOR)
def members(request: HttpRequest, name: str) -> HttpResponse:
    vsg = page_subject(Vsg.objects.all(), name)
    present = vsg.members
    form = MembersForm(posted(request), initial={"servers": present, "preferred": present[0]})

    def act(cleaned: Cleaned) -> HttpResponse:
        names = [server.name for server in form.members()]
        arguments = placement_jobs.Members(name, names, cleaned["accept_loss"])
        return redirect(submit(placement_jobs.replicas, arguments, user_of(request)))

    return form_page(
        request,
        form,
        act,
        title=f"Change the replicas of {name}",
        explanation="A job fills the new servers first, and drops the others only when that is "
        "done. It covers every volume in this VSG, and they stay in use.",
        submit="Change replicas",
        cancel_url=reverse("inventory:vsgs"),
    )


@allow(Audience.OPERATOR)
def delete(request: HttpRequest, name: str) -> HttpResponse:
    vsg = page_subject(Vsg.objects.all(), name)

    def act() -> HttpResponse:
        servers.delete_vsg(user_of(request), vsg)
        return redirect("inventory:vsgs")

    return confirm_page(
        request,
        act,
        title=f"Delete {name}",
        explanation="Only a VSG with no volumes can be deleted. Its servers stay.",
        submit="Delete the VSG",
        cancel_url=reverse("inventory:vsgs"),
    )
