"""Turning rows into series and headlines."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from cluster.commands import humane_duration
from webadmin.dashboards.content import Axis, Colour, Series, Value
from webadmin.telemetry.scope import Scope

UNKNOWN = "\N{EM DASH}"
TOUR = "On a demo, `codetta demo tour` makes some."


def stack(
    steps: Sequence[Any], *layers: tuple[str, Colour, Callable[[Any], float]]
) -> list[Series]:
    """One series for each layer. Steps in which all are zero are left out."""
    busy = [step for step in steps if any(value(step) for _, _, value in layers)]
    return [
        Series(name, [(step.at, value(step)) for step in busy], colour)
        for name, colour, value in layers
    ]


def by_name(points: Iterable[tuple[str, Value, float | None]]) -> list[Series]:
    grouped = defaultdict(list)
    for name, x, y in points:
        grouped[name].append((x, y))
    return [Series(name, grouped[name]) for name in sorted(grouped)]


def each_step(title: str, scope: Scope, unit: str = "") -> Axis:
    return Axis(f"{title} per {humane_duration(scope.step_s).removeprefix('1 ')}", unit)


def percent(part: float, whole: float) -> str:
    return f"{100 * part / whole:.0f}%" if whole else UNKNOWN
