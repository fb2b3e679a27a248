"""The page around Dash, and the only ways into it. Django checks the login on every one."""

import threading
from functools import cache
from io import BytesIO
from typing import TYPE_CHECKING

from django.core.exceptions import PermissionDenied, ValidationError
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseBadRequest
from django.shortcuts import render
from django.urls import reverse
from django.utils.http import content_disposition_header
from django.utils.safestring import mark_safe
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST, require_safe

from webadmin.core.access import Audience, allow, user_of
from webadmin.dashboards.boards import BOARDS, FIRST_BOARD
from webadmin.dashboards.content import Board, Plot, Table
from webadmin.dashboards.downloads import as_csv
from webadmin.inventory.state import devices_visible_to
from webadmin.telemetry.scope import DEFAULT_PERIOD, PERIODS, Scope, volumes_visible_to

if TYPE_CHECKING:
    from dash import Dash

_FILTERS = ("range", "device", "volume")
_building = threading.Lock()


@allow(Audience.USER)
@require_safe
def page(request: HttpRequest, name: str = FIRST_BOARD) -> HttpResponse:
    user = user_of(request)
    chosen = {key: value for key in _FILTERS if (value := request.GET.get(key))}
    context = {
        "title": _board(request, name).title,
        "tabs": [
            (board.title, reverse("dashboards:board", args=[key], query=chosen), key == name)
            for key, board in BOARDS.items()
            if board.audience.admits(user)
        ],
        "periods": PERIODS,
        "chosen": {"range": DEFAULT_PERIOD} | chosen,
        "devices": devices_visible_to(user).values_list("name", flat=True),
        "volumes": volumes_visible_to(user).values_list("name", flat=True),
        "dash": mark_safe(_forward(request, reverse("dashboards:fragment")).text),
    }
    return render(request, "dashboards/page.html", context)


@allow(Audience.USER)
@require_safe
def download(request: HttpRequest, name: str, part: str) -> HttpResponse:
    board = _board(request, name)
    try:
        scope = Scope.of(user_of(request), *(request.GET.get(key, "") for key in _FILTERS))
    except ValidationError as error:
        return HttpResponseBadRequest(" ".join(error.messages), content_type="text/plain")
    content = board.read(scope)
    parts: list[Plot | Table] = [*content.plots, *content.tables]
    if (found := next((each for each in parts if each.name == part), None)) is None:
        raise Http404("This dashboard has no such plot.")
    disposition = content_disposition_header(True, f"{name}-{part}.csv") or ""
    headers = {"Content-Disposition": disposition}
    return HttpResponse(as_csv(found), content_type="text/csv; charset=utf-8", headers=headers)


@allow(Audience.USER)
@require_safe
def dash_resource(request: HttpRequest) -> HttpResponse:
    return _forward(request, request.path)


@allow(Audience.USER)
@require_safe
def dash_script(request: HttpRequest, package: str, file: str) -> HttpResponse:
    from dash.fingerprint import check_fingerprint

    name, _ = check_fingerprint(file)  # type: ignore[no-untyped-call]
    if name not in _application().registered_paths.get(package, ()):
        raise Http404("Dash has no such script.")
    response = _forward(request, request.path)
    response["Cache-Control"] = "private, max-age=86400"
    return response


@allow(Audience.USER)
@csrf_exempt  # a callback changes nothing, and no other site can read its answer
@require_POST
def dash_callback(request: HttpRequest) -> HttpResponse:
    from webadmin.dashboards.application import is_callback

    if not is_callback(_application(), request.body):
        return HttpResponseBadRequest("That is no callback of the dashboards. Reload the page.")
    return _forward(request, request.path)


def _board(request: HttpRequest, name: str) -> Board:
    if name not in BOARDS:
        raise Http404("No dashboard has that name.")
    if not BOARDS[name].audience.admits(request.user):
        raise PermissionDenied(f"This needs the role of {BOARDS[name].audience.name.lower()}.")
    return BOARDS[name]


def _forward(request: HttpRequest, path: str) -> HttpResponse:
    from werkzeug.wrappers import Response

    from webadmin.dashboards.application import USER_KEY

    environ = request.META | {"PATH_INFO": path, "wsgi.input": BytesIO(request.body)}
    answer = Response.from_app(_application().server, environ | {USER_KEY: user_of(request)})
    return HttpResponse(answer.get_data(), answer.content_type, answer.status_code)


def _application() -> "Dash":
    with _building:
        return _built()


@cache
def _built() -> "Dash":
    """On first use, as Dash takes a second to import. Its set-up must not meet two threads."""
    from webadmin.dashboards.application import build

    application = build()
    application.server.test_client().get(reverse("dashboards:fragment"))
    return application
