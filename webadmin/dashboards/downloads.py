"""A plot's or a table's numbers, as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator
from datetime import datetime

from webadmin.dashboards.content import Axis, Plot, Table, Value

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(part: Plot | Table) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_plain, row) for row in _rows(part))
    return text.getvalue()


def _rows(part: Plot | Table) -> Iterator[Iterable[Value]]:
    if isinstance(part, Table):
        yield part.fields
        yield from ([c.text if c.value is None else c.value for c in row] for row in part.rows)
        return
    yield "Series", _heading(part.x), _heading(part.y)
    yield from ((series.name, x, y) for series in part.series for x, y in series.points)
    yield from ((spell.state, spell.start, None) for spell in part.band)


def _heading(axis: Axis) -> str:
    return f"{axis.title} ({axis.unit})" if axis.unit else axis.title


def _plain(value: Value) -> Value:
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"  # or a spreadsheet would run it
    return value
