from dataclasses import asdict

from django.contrib import messages
from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.views.decorators.http import require_safe

from cluster.commands import humane_size, printable
from webadmin.accounts.models import User
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, blaming, confirm_page, form_page, posted
from webadmin.core.names import page_subject
from webadmin.files import mounts
from webadmin.inventory import placement_jobs, state, volumes
from webadmin.inventory.forms import HomeForm, MountForm, MoveForm, PolicyForm, VolumeForm
from webadmin.inventory.models import Volume, Vsg
from webadmin.jobs.lifecycle import submit

_PER_PAGE = 50


@allow(Audience.VIEWER)
@require_safe
def grid(request: HttpRequest) -> HttpResponse:
    """Volumes by servers."""
    query, vsg = (printable(request.GET.get(key, "").strip()) for key in ("q", "vsg"))
    chosen = Volume.objects.filter(name__icontains=query, **({"vsg__name": vsg} if vsg else {}))
    page = Paginator(chosen, _PER_PAGE).get_page(request.GET.get("page"))
    lives = state.live_volumes(state.live_servers(), chosen.filter(pk__in=[v.pk for v in page]))
    columns = sorted({r.server for live in lives for r in live.replicas}, key=str)
    rows = [
        (live, [next((r for r in live.replicas if r.server == each), None) for each in columns])
        for live in lives
    ]
    context = {"page": page, "columns": columns, "rows": rows, "query": query, "vsg": vsg}
    return render(request, "inventory/volumes.html", context)


@allow(Audience.VIEWER)
@require_safe
def detail(request: HttpRequest, name: str) -> HttpResponse:
    live = _live(name)
    return render(request, "inventory/volume.html", {"live": live, "volume": live.volume})


@allow(Audience.OPERATOR)
def add(request: HttpRequest) -> HttpResponse:
    if not Vsg.objects.exists():
        messages.info(request, "A volume lives on a group of servers, so create a VSG first.")
        return redirect("inventory:add-vsg")
    is_first = not Volume.objects.filter(is_root=True).exists()
    form = VolumeForm(posted(request), initial={"name": "root"} if is_first else None)
    if is_first:
        del form.fields["mount_at"]

    def act(cleaned: Cleaned) -> HttpResponse:
        volume = volumes.add_volume(
            user_of(request),
            cleaned["name"],
            cleaned["vsg"],
            _policy(cleaned),
            owner=cleaned["owner"],
            mount_at=cleaned.get("mount_at", ""),
        )
        return redirect(volume)

    return form_page(
        request,
        form,
        act,
        title="Create a volume",
        explanation="The first volume is the root of the shared tree." if is_first else "",
        submit="Create",
        cancel_url=reverse("inventory:volumes"),
    )


@allow(Audience.ADMINISTRATOR)
def add_home(request: HttpRequest, name: str) -> HttpResponse:
    person = page_subject(User.objects.all(), name, "username")

    def act(cleaned: Cleaned) -> HttpResponse:
        volumes.add_home(user_of(request), person, cleaned["vsg"], cleaned["quota_bytes"])
        return redirect(person)

    return form_page(
        request,
        HomeForm(posted(request)),
        act,
        title=f"Create a home volume for {name}",
        explanation=f"It is mounted at `/home/{name}`, and only {name} may use it.",
        submit="Create",
        cancel_url=person.get_absolute_url(),
    )


@allow(Audience.OPERATOR)
def edit(request: HttpRequest, name: str) -> HttpResponse:
    volume = page_subject(Volume.objects.all(), name)

    def act(cleaned: Cleaned) -> HttpResponse:
        volumes.set_policy(user_of(request), volume, _policy(cleaned))
        return redirect(volume)

    form = PolicyForm(posted(request), initial=asdict(volumes.policy_of(volume)))
    title = f"Quota and policy of {name}"
    return form_page(request, form, act, title=title, cancel_url=volume.get_absolute_url())


@allow(Audience.OPERATOR)
def move(request: HttpRequest, name: str) -> HttpResponse:
    volume = page_subject(Volume.objects.all(), name)

    def act(cleaned: Cleaned) -> HttpResponse:
        arguments = placement_jobs.Move(name, cleaned["vsg"].name, cleaned["accept_loss"])
        return redirect(submit(placement_jobs.move, arguments, user_of(request)))

    return form_page(
        request,
        MoveForm(posted(request), initial={"vsg": Vsg.objects.exclude(pk=volume.vsg_id).first()}),
        act,
        title=f"Move {name}",
        explanation=f"It is in {volume.vsg} now. A job fills the new servers first, and drops the "
        "old ones only when that is done. The volume stays in use.",
        submit="Move",
        cancel_url=volume.get_absolute_url(),
    )


@allow(Audience.OPERATOR)
def mount(request: HttpRequest, name: str) -> HttpResponse:
    volume = page_subject(Volume.objects.all(), name)

    def act(cleaned: Cleaned) -> HttpResponse:
        with blaming("path"):
            mounts.mount(volume, cleaned["path"], user_of(request))
        return redirect(volume)

    return form_page(
        request,
        MountForm(posted(request), initial={"path": f"/{name}"}),
        act,
        title=f"Mount {name}",
        explanation="Directories on the way are made if they are missing.",
        submit="Mount",
        cancel_url=volume.get_absolute_url(),
    )


@allow(Audience.OPERATOR)
def unmount(request: HttpRequest, name: str) -> HttpResponse:
    volume = page_subject(Volume.objects.all(), name)

    def act(cleaned: Cleaned) -> HttpResponse:
        with blaming("path"):
            mounts.unmount(volume, cleaned["path"], user_of(request))
        return redirect(volume)

    return form_page(
        request,
        MountForm(posted(request), initial={"path": volume.mount_path}),
        act,
        title=f"Unmount {name}",
        explanation="Laptops no longer find it there. The volume and its files stay.",
        submit="Unmount",
        cancel_url=volume.get_absolute_url(),
    )


@allow(Audience.ADMINISTRATOR)
def delete(request: HttpRequest, name: str) -> HttpResponse:
    live = _live(name)

    def act() -> HttpResponse:
        volumes.delete_volume(user_of(request), live.volume)
        messages.success(request, f"{name} was deleted.")
        return redirect("inventory:volumes")

    size = f" ({humane_size(live.freshest.used_bytes)})" if live.freshest else ""
    return confirm_page(
        request,
        act,
        typing=name,
        title=f"Delete {name}",
        explanation=f"Every server erases its files{size}, history and snapshots, and laptops can "
        "no longer send their work on it. Only its backups stay.",
        submit="Delete the volume",
        cancel_url=live.volume.get_absolute_url(),
    )


def _live(name: str) -> state.LiveVolume:
    volume = page_subject(Volume.objects.all(), name)
    return state.live_volume(volume)


def _policy(cleaned: Cleaned) -> volumes.Policy:
    return volumes.Policy(
        cleaned["quota_bytes"], cleaned["history_days"], cleaned["blocks_conflicts"]
    )
