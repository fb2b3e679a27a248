"""The Dash application. Only `views` calls it, having put the user in the WSGI environment."""

from typing import Any
from urllib.parse import parse_qsl, urlencode

import flask
import msgspec
from dash import ALL, Dash, Input, Output, State, ctx, dcc, html, no_update
from dash.exceptions import PreventUpdate
from django.core.exceptions import ValidationError
from django.urls import reverse

from webadmin.dashboards import layout
from webadmin.dashboards.boards import BOARDS, FIRST_BOARD
from webadmin.dashboards.content import Content
from webadmin.dashboards.figures import figure
from webadmin.telemetry.scope import Scope

USER_KEY = "codetta.user"

_FRAGMENT = """{%css%}{%app_entry%}{%config%}{%scripts%}{%renderer%}"""


class _Argument(msgspec.Struct):
    id: str
    property: str


class _Call(msgspec.Struct):
    output: str
    outputs: dict[str, Any] | list[Any]
    inputs: list[_Argument]
    state: list[_Argument] = []


class _Embedded(Dash):
    def _generate_renderer(self) -> str:
        """Dash's own is an inline script, which the admin's policy forbids."""
        return '<script id="_dash-renderer" type="text/plain"></script>'


def build() -> Dash:
    application = _Embedded(
        __name__,
        url_base_pathname=reverse("dashboards:fragment"),
        index_string=_FRAGMENT,
        include_assets_files=False,
        suppress_callback_exceptions=True,
        update_title=None,
        add_log_handler=False,
        use_async=False,  # the ORM refuses to run on an event loop
    )
    application.layout = html.Div(
        [dcc.Location(id="url"), dcc.Store(id="reshaped"), html.Div(id="board")]
    )
    application.callback(
        Output("board", "children"),
        Input("url", "pathname"),
        Input("url", "search"),
        Input("reshaped", "data"),
    )(_show)
    application.callback(
        Output("summary", "children"),
        Output({"plot": ALL}, "figure"),
        Output("reshaped", "data"),
        Input("tick", "n_intervals"),
        State("url", "pathname"),
        State("url", "search"),
        prevent_initial_call=True,
    )(_refresh)
    return application


def is_callback(application: Dash, body: bytes) -> bool:
    """A page that was opened before an upgrade may ask for one that is gone."""
    try:
        call = msgspec.json.decode(body, type=_Call)
    except (msgspec.DecodeError, RecursionError):
        return False
    known = application.callback_map.get(call.output, {})
    arguments = msgspec.to_builtins([call.inputs, call.state])
    return bool(arguments == [known.get("inputs"), known.get("state")])


def _show(path: object, query: object, _: object) -> object:
    try:
        content, scope, csv_url = _read(path, query)
    except ValidationError as error:
        return layout.refusal(" ".join(error.messages))
    return layout.page(content, scope, csv_url)


def _refresh(ticks: object, path: object, query: object) -> tuple[Any, list[Any], Any]:
    """Replaces only the numbers, unless plots have come or gone."""
    drawn = [output["id"]["plot"] for output in ctx.outputs_list[1]]
    reshape = no_update, [no_update] * len(drawn), [ticks, drawn]
    try:
        content, scope, csv_url = _read(path, query)
    except ValidationError:
        return reshape
    plots = {plot.name: plot for plot in content.plots if not plot.is_empty}
    if plots.keys() != set(drawn):
        return reshape
    figures = [figure(plots[name], scope) for name in drawn]
    return layout.summary(content, csv_url), figures, no_update


def _read(path: object, query: object) -> tuple[Content, Scope, layout.Linker]:
    """Both come from the browser, so they are judged here again."""
    if not isinstance(path, str):
        raise PreventUpdate
    user = flask.request.environ[USER_KEY]
    name = path.removeprefix(reverse("dashboards:first")).strip("/") or FIRST_BOARD
    if name not in BOARDS or not BOARDS[name].audience.admits(user):
        raise ValidationError("You may see no dashboard of that name.")
    given = dict(parse_qsl(query.removeprefix("?") if isinstance(query, str) else ""))
    filters = {key: given.get(key, "") for key in ("range", "device", "volume")}
    scope = Scope.of(user, *filters.values())

    def csv_url(part: str) -> str:
        return f"{reverse('dashboards:download', args=[name, part])}?{urlencode(filters)}"

    return BOARDS[name].read(scope), scope, csv_url
