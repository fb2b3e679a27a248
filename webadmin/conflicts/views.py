from django.contrib import messages
from django.core.exceptions import ValidationError
from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect, render
from django.views.decorators.http import require_POST, require_safe

from cluster.commands import plural, printable
from cluster.volume.objects import Content
from webadmin.conflicts import inbox, settling, texts
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.names import page_subject
from webadmin.files import downloads
from webadmin.files.link import VolumeLink
from webadmin.files.rights import Rights
from webadmin.files.sessions import Sessions
from webadmin.files.views import explaining
from webadmin.inventory.models import Volume

_PER_PAGE = 100
_FAILURES_SHOWN = 5


@allow(Audience.USER)
@require_safe
def index(request: HttpRequest) -> HttpResponse:
    query, name = (printable(request.GET.get(key, "").strip()) for key in ("q", "volume"))
    volumes = Volume.objects.filter(name=name) if name else Volume.objects.all()
    found = inbox.gather(Rights(user_of(request)), volumes)
    matching = [c for c in found.conflicts if query.lower() in f"{c.volume}:{c.path}".lower()]
    context = {
        "page": Paginator(matching, _PER_PAGE).get_page(request.GET.get("page")),
        "unavailable": found.unavailable,
        "query": query,
        "volume": name,
    }
    return render(request, "conflicts/inbox.html", context)


@allow(Audience.USER)
@require_POST
def settle_many(request: HttpRequest) -> HttpResponse:
    decisions = []
    for choice in request.POST.getlist("conflict"):
        volume, id, seen, *_ = *choice.split(":"), "", ""
        decisions.append(settling.Decision(volume, id, request.POST.get("keep", ""), seen))
    try:
        if request.POST.get("keep") == settling.TEXT:
            raise ValidationError("A text settles one conflict at a time.")
        outcome = settling.settle(Rights(user_of(request)), decisions)
    except ValidationError as error:
        messages.warning(request, " ".join(error.messages))
        return redirect("conflicts:inbox")
    if outcome.settled:
        messages.success(request, f"Settled {plural(outcome.settled, 'conflict')}.")
    for failure in outcome.failures[:_FAILURES_SHOWN]:
        messages.warning(request, f"{failure.path[-200:] or 'Not settled'}: {failure.cause}")
    if (more := len(outcome.failures) - _FAILURES_SHOWN) > 0:
        messages.warning(request, f"{more} more could not be settled.")
    return redirect("conflicts:inbox")


@allow(Audience.USER)
@explaining
def detail(request: HttpRequest, name: str, id: str) -> HttpResponse:
    volume, rights = page_subject(Volume.objects.all(), name), Rights(user_of(request))
    context: dict[str, object] = {}
    if request.method == "POST":
        keep, seen, text = (request.POST.get(key, "") for key in ("keep", "seen", "text"))
        outcome = settling.settle(rights, [settling.Decision(name, id, keep, seen, text)])
        if outcome.settled:
            messages.success(request, "Settled 1 conflict.")
            return redirect("conflicts:inbox")
        context["refusal"] = outcome.failures[0].cause
        if keep == settling.TEXT:
            context["draft"] = text
    with Sessions() as sessions:
        link = VolumeLink(sessions, volume)
        conflict = inbox.find(link, rights, id)
        context = {"conflict": conflict, **_comparison(link, conflict), **context}
    return render(request, "conflicts/detail.html", context)


@allow(Audience.USER)
@require_safe
@explaining
def download(request: HttpRequest, name: str, id: str, number: int) -> HttpResponseBase:
    return send_version(request, name, id, number)


def send_version(request: HttpRequest, name: str, id: str, number: int) -> HttpResponseBase:
    def choose(link: VolumeLink) -> tuple[bytes, Content]:
        conflict = inbox.find(link, Rights(user_of(request)), id)
        return conflict.view.place.name, conflict.content(number)

    return downloads.download(page_subject(Volume.objects.all(), name), choose)


def _comparison(link: VolumeLink, conflict: inbox.Conflict) -> dict[str, object]:
    try:
        read = texts.read_texts(link, conflict, texts.MAX_SHOWN_BYTES)
        clashes = read.merged().clashes
    except ValidationError as error:
        return {"no_comparison": " ".join(error.messages)}
    first, *others = conflict.versions
    diffs = [
        (first, other, texts.side_by_side(read.versions[0], read.versions[other.number - 1]))
        for other in others
    ]
    return {"diffs": diffs, "clashes": clashes, "draft": read.draft()}
