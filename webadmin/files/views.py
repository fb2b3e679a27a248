"""Each page takes the volume's name, and `path` and `snapshot` in the query."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Concatenate, ParamSpec
from urllib.parse import urlencode

from django.core.exceptions import ValidationError
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect, render
from django.urls import reverse
from django.views.decorators.http import require_safe

from cluster.commands import printable
from cluster.volume import acl
from cluster.volume.objects import Content, Kind
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, form_page, posted
from webadmin.core.names import page_subject
from webadmin.files import downloads, paths
from webadmin.files.browsing import MAX_VERSIONS_LISTED, Browser, Node, moment
from webadmin.files.forms import GrantForm
from webadmin.files.link import VolumeLink
from webadmin.files.mounts import target_of
from webadmin.files.rights import Rights, spelled
from webadmin.files.sessions import Sessions
from webadmin.inventory.models import Volume

Arguments = ParamSpec("Arguments")
View = Callable[Concatenate[HttpRequest, Arguments], HttpResponseBase]


@dataclass(frozen=True)
class Spot:
    """Where a page is."""

    volume: Volume
    names: paths.Names
    snapshot: str

    def url(self, page: str, names: paths.Names | None = None, **more: str | bytes) -> str:
        names = self.names if names is None else names
        query = {"path": paths.joined(names) if names else "", "snapshot": self.snapshot, **more}
        given = urlencode({key: value for key, value in query.items() if value}, safe="/")
        return reverse(f"files:{page}", args=[self.volume.name]) + (given and f"?{given}")

    @property
    def title(self) -> str:
        return printable(self.names[-1]) if self.names else self.volume.name

    @property
    def trail(self) -> list[tuple[str, str]]:
        labels = [self.volume.name, *map(printable, self.names)][:-1]
        return [(label, self.url("browse", self.names[:n])) for n, label in enumerate(labels)]

    @property
    def tabs(self) -> dict[str, str]:
        """Only the first stays in the snapshot."""
        pages = {"History": "history", "Access": "acl", "Snapshots": "snapshots"}
        present = {label: self.url(page, snapshot="") for label, page in pages.items()}
        return {"Files": self.url("browse"), **present}

    @property
    def present_url(self) -> str:
        return self.url("browse", snapshot="")


def explaining(view: View[Arguments]) -> View[Arguments]:
    """Shows a refusal or a server's absence as a page."""

    @wraps(view)
    def explained(
        request: HttpRequest, /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> HttpResponseBase:
        try:
            return view(request, *args, **kwargs)
        except ValidationError as error:
            status = getattr(error, "status", 400)
            context = {"cause": " ".join(error.messages), "status": status}
            return render(request, "files/refused.html", context, status=status)

    return explained


@allow(Audience.USER)
@require_safe
def top(request: HttpRequest) -> HttpResponse:
    if root := Volume.objects.filter(is_root=True).first():
        return redirect("files:browse", root.name)
    return render(request, "files/nothing.html")


@allow(Audience.USER)
@require_safe
@explaining
def browse(request: HttpRequest, name: str) -> HttpResponse:
    spot = _spot(request, name, request.GET.get("snapshot", ""))
    with Sessions() as sessions:
        browser = _browser(request, VolumeLink(sessions, spot.volume), spot)
        node = browser.find(spot.names)
        if node.object.kind is not Kind.DIRECTORY:
            return _object_page(request, spot, browser, node)
        entries, has_more = browser.entries(node, paths.query_bytes(request, "after"))
    mounted = Volume.objects.in_bulk(filter(None, (target_of(each.object) for each in entries)))
    rows = []
    for entry in entries:
        inner = mounted.get(target_of(entry.object))
        url = Spot(inner, (), "").url("browse") if inner else spot.url("browse", entry.names)
        rows.append((entry, url, inner))
    next_url = spot.url("browse", after=entries[-1].place.name) if has_more else ""
    context = {"spot": spot, "tab": "Files", "rows": rows, "next_url": next_url}
    return render(request, "files/directory.html", context)


@allow(Audience.USER)
@require_safe
@explaining
def history(request: HttpRequest, name: str) -> HttpResponse:
    spot = _spot(request, name)
    with Sessions() as sessions:
        browser = _browser(request, VolumeLink(sessions, spot.volume), spot)
        context = _versions(spot, browser, browser.directory(spot.names))
    return render(request, "files/history.html", {"spot": spot, "tab": "History", **context})


@allow(Audience.USER)
@require_safe
@explaining
def snapshots(request: HttpRequest, name: str) -> HttpResponse:
    spot = _spot(request, name)
    with Sessions() as sessions:
        taken = sorted(VolumeLink(sessions, spot.volume).snapshots(), key=lambda s: -s.generation)
    rows = [(s.name, moment(s.time_ns), spot.url("browse", snapshot=s.name)) for s in taken]
    return render(request, "files/snapshots.html", {"spot": spot, "tab": "Snapshots", "rows": rows})


@allow(Audience.USER)
@explaining
def access(request: HttpRequest, name: str) -> HttpResponse:
    spot, form = _spot(request, name), GrantForm(posted(request))
    with Sessions() as sessions:
        browser = _browser(request, VolumeLink(sessions, spot.volume), spot)
        directory = browser.directory(spot.names)

        def act(cleaned: Cleaned) -> HttpResponse:
            browser.grant(directory, form.grant())
            return redirect(spot.url("acl"))

        return form_page(
            request,
            form,
            act,
            "files/acl.html",
            spot=spot,
            tab="Access",
            lines=[
                (g, acl.format_rights(g.rights), spelled(g.rights)) for g in directory.object.acl
            ],
            may_edit=browser.rights_in(directory) & acl.ADMINISTER,
        )


@allow(Audience.USER)
@require_safe
@explaining
def download(request: HttpRequest, name: str) -> HttpResponseBase:
    return send_file(request, name)


def send_file(request: HttpRequest, name: str) -> HttpResponseBase:
    spot = _spot(request, name, request.GET.get("snapshot", ""))
    version = request.GET.get("version", "")
    if version and spot.snapshot:
        raise ValidationError("Ask for a version or for a snapshot, not for both.")

    def choose(link: VolumeLink) -> tuple[bytes, Content]:
        content = _browser(request, link, spot).content(spot.names, version)
        return spot.names[-1], content

    return downloads.download(spot.volume, choose)


def _object_page(request: HttpRequest, spot: Spot, browser: Browser, node: Node) -> HttpResponse:
    directory = browser.find(spot.names[:-1])
    is_readable = node.object.kind is Kind.FILE and browser.rights_in(directory) & acl.READ
    context = {
        "spot": spot,
        "node": node,
        "mode": f"{node.object.mode & 0o7777:04o}",
        "download_url": spot.url("download") if is_readable else "",
        **({} if spot.snapshot else _versions(spot, browser, directory, node.place.name)),
    }
    return render(request, "files/object.html", context)


def _versions(
    spot: Spot, browser: Browser, directory: Node, name: bytes = b""
) -> dict[str, object]:
    versions = browser.history(directory, name)
    may_read = browser.rights_in(directory) & acl.READ
    rows = [
        (each, may_read and spot.url("download", each.node.names, version=each.id))
        for each in versions
    ]
    return {"versions": rows, "is_cut_short": len(rows) == MAX_VERSIONS_LISTED}


def _spot(request: HttpRequest, name: str, snapshot: str = "") -> Spot:
    return Spot(page_subject(Volume.objects.all(), name), paths.path_in(request), snapshot)


def _browser(request: HttpRequest, link: VolumeLink, spot: Spot) -> Browser:
    return Browser(link, Rights(user_of(request)), spot.snapshot)
