"""Plots as Plotly's JSON. Its object model takes longer to import than a dashboard to build.

Text and grid lines take their colours from the style sheet, and so follow the theme.
"""

import math
from datetime import timedelta
from itertools import cycle
from typing import Any

from webadmin.dashboards.content import STATE_COLOURS, TIME, Axis, Colour, Mark, Plot, Series
from webadmin.telemetry.scope import Scope

Json = dict[str, Any]

_CLEAR = "rgba(0,0,0,0)"
_BAND_HEIGHT = 0.07
_PREFIXED_UNITS = ("B", "b/s")


def figure(plot: Plot, scope: Scope) -> Json:
    x, y = _axis(plot.x, plot, 0), _axis(plot.y, plot, 1)
    if plot.x is TIME:
        end = scope.now + timedelta(seconds=scope.step_s / 2)
        x |= {"type": "date", "range": [scope.first_shown, end], "showgrid": False}
        x |= {"nticks": 9 if plot.is_wide else 5, "tickangle": 0}
    if plot.mark is Mark.RANKING:
        x, y = y, {"type": "category", "autorange": "reversed", "automargin": True}
        y |= {"ticksuffix": "  ", "fixedrange": True, "showgrid": False}
    layout = {
        "xaxis": x,
        "yaxis": y,
        "barmode": "stack",
        "bargap": 0.45 if plot.mark is Mark.RANKING else 0.15,
        "margin": {"l": 16, "r": 20, "t": 36, "b": 16},
        "paper_bgcolor": _CLEAR,
        "plot_bgcolor": _CLEAR,
        "font": {"family": "system-ui, sans-serif", "size": 12},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"}
        | {"traceorder": "normal"},
        "hovermode": "closest",
        "uirevision": plot.name,  # a refresh keeps the reader's zoom
    }
    traces = [
        _trace(plot, series, series.colour or colour, scope)
        for series, colour in zip(plot.series, cycle(Colour))
    ]
    if plot.band:
        layout["shapes"] = _band(plot)
        y["domain"] = [_BAND_HEIGHT + 0.03, 1]
        x |= {"anchor": "free", "position": 0}
        traces += (_key(state, colour) for state, colour in STATE_COLOURS.items())
    return {"data": traces, "layout": layout}


def _axis(axis: Axis, plot: Plot, index: int) -> Json:
    title = f"{axis.title} ({axis.unit})" if axis.unit else axis.title
    spec: Json = {"title": {"text": title, "standoff": 10}, "automargin": True, "zeroline": False}
    if axis is TIME or axis.is_named:
        return spec
    spec |= {"hoverformat": ".3~s" if axis.unit in _PREFIXED_UNITS else ",.4~r"}
    spec |= {"tickformat": "~s" if axis.unit in _PREFIXED_UNITS else ",~r"}
    values = [point[index] for series in plot.series for point in series.points]
    numbers = [value for value in values if isinstance(value, int | float) and value > 0]
    if axis.is_log:
        low, high = math.log10(min(numbers, default=1e4)), math.log10(max(numbers, default=1e6))
        decades = [math.floor(low - 0.05), math.ceil(high + 0.05)]
        return spec | {"type": "log", "dtick": 1, "range": [decades[0] - 0.05, decades[1] + 0.05]}
    if axis.limit or not numbers:
        spec["range"] = [0, (axis.limit or 1) * 1.03]
    if not axis.limit and all(n == int(n) and n <= 4 for n in numbers) and not axis.unit:
        spec["dtick"] = 1
    return spec | {"type": "linear", "rangemode": "tozero"}


def _trace(plot: Plot, series: Series, colour: Colour, scope: Scope) -> Json:
    x, y = [point[0] for point in series.points], [point[1] for point in series.points]
    trace: Json = {"name": series.name, "x": x, "y": y, "marker": {"color": colour}}
    match plot.mark:
        case Mark.RANKING:
            return trace | {"type": "bar", "orientation": "h", "x": y, "y": x, "width": 0.5}
        case Mark.BARS:
            width = {"width": scope.step_s * 850} if plot.x is TIME else {}
            return trace | {"type": "bar"} | width
        case Mark.DOTS:
            return trace | {
                "mode": "markers",
                "marker": {"color": colour, "size": 8, "opacity": 0.7},
            }
    line = {"color": colour, "width": 2, "shape": "hv" if plot.mark is Mark.STEPS else "linear"}
    marker = {"color": colour, "size": 4}
    return trace | {"mode": "lines+markers", "line": line, "marker": marker, "cliponaxis": False}


def _band(plot: Plot) -> list[Json]:
    return [
        {"type": "rect", "layer": "below", "line": {"width": 0}, "yref": "paper", "y0": 0}
        | {"x0": spell.start, "x1": spell.end, "y1": height}
        | {"fillcolor": STATE_COLOURS[spell.state], "opacity": opacity}
        for spell in plot.band
        for height, opacity in ((_BAND_HEIGHT, 0.9), (1, 0.1))
        if height < 1 or spell.state != "connected"
    ]


def _key(name: str, colour: Colour) -> Json:
    marker = {"color": colour, "symbol": "square", "size": 11}
    return {"name": name, "x": [None], "y": [None], "mode": "markers", "marker": marker}
