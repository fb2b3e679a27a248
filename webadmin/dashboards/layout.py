"""A dashboard's content as Dash's components. Importing Dash is slow, so import this late."""

from collections.abc import Callable, Sequence

from dash import dcc, html
from dash.development.base_component import Component

from webadmin.dashboards.content import Cell, Content, Headline, Plot, Table
from webadmin.dashboards.figures import figure
from webadmin.telemetry.scope import Scope

SHOWN_ROWS = 50
_REFRESH_S = 5
_ROLLED_UP_REFRESH_S = 60

Linker = Callable[[str], str]
"""Gives the URL of a part's download."""


def page(content: Content, scope: Scope, csv_url: Linker) -> list[Component]:
    refresh_s = _ROLLED_UP_REFRESH_S if scope.period.span_s else _REFRESH_S
    return [
        dcc.Interval(id="tick", interval=refresh_s * 1000),
        html.Div(summary(content, csv_url), id="summary"),
        html.Div([_plot(plot, scope, csv_url) for plot in content.plots], className="plots"),
    ]


def summary(content: Content, csv_url: Linker) -> list[Component]:
    return [_headlines(content.headlines), *(_table(table, csv_url) for table in content.tables)]


def refusal(message: str) -> list[Component]:
    return [html.Div(message, className="alert alert-warning text-break", role="alert")]


def _headlines(headlines: Sequence[Headline]) -> Component:
    cards = [
        html.Div(
            [html.Dt(each.label), html.Dd([each.value, " ", html.Small(each.remark)])],
            className="card",
        )
        for each in headlines
    ]
    return html.Dl(cards, className="figures")


def _plot(plot: Plot, scope: Scope, csv_url: Linker) -> Component:
    if plot.is_empty:
        body = _empty("graph-up", plot.if_empty)
    else:
        body = dcc.Graph(
            id={"plot": plot.name},
            figure=figure(plot, scope),
            config={"displayModeBar": False, "showTips": False},
            responsive=True,
            style={"height": "17rem"},
        )
    note = [html.P(plot.note, className="note")] if plot.note and not plot.is_empty else []
    return html.Section(
        [_header(plot, plot.is_empty, csv_url), body, *note],
        id=f"plot-{plot.name}",
        className="card across" if plot.is_wide else "card",
    )


def _table(table: Table, csv_url: Linker) -> Component:
    parts = [_header(table, not table.rows, csv_url)]
    if table.rows:
        head = html.Thead(html.Tr([html.Th(heading) for heading in table.headings]))
        rows = [html.Tr([_cell(cell) for cell in row]) for row in table.rows[:SHOWN_ROWS]]
        grid = html.Table([head, html.Tbody(rows)], className="table align-middle mb-0")
        parts.append(html.Div(grid, className="table-responsive"))
    else:
        parts.append(_empty("laptop", table.if_empty))
    if len(table.rows) > SHOWN_ROWS:
        more = f"These are the worst {SHOWN_ROWS} of {len(table.rows):,}. The CSV has them all."
        parts.append(html.P(more, className="note pt-3"))
    return html.Section(parts, className="card mb-4")


def _header(part: Plot | Table, is_empty: bool, csv_url: Linker) -> Component:
    link = html.A("CSV", href=csv_url(part.name), className="csv", title="Download the numbers")
    return html.Div([html.H2(part.question), None if is_empty else link], className="card-header")


def _cell(cell: Cell) -> Component:
    if cell.url:
        return html.Th(html.A(cell.text, href=cell.url))
    if cell.tone:
        classes = f"state bg-{cell.tone}-subtle text-{cell.tone}-emphasis"
        return html.Td(html.Span(cell.text, className=classes))
    return html.Td(cell.text, className="text-nowrap")


def _empty(symbol: str, text: str) -> Component:
    pieces = [html.Code(piece) if n % 2 else piece for n, piece in enumerate(text.split("`"))]
    return html.Div([html.I(className=f"bi bi-{symbol}"), html.P(pieces)], className="empty")
