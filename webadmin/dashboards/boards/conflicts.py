"""How often changes collide, and how that ends. Each counts for the laptop that came second."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from statistics import median
from typing import Any

from django.db.models import Sum

from cluster.commands import humane_duration, plural
from cluster.volume.objects import ConflictKind
from webadmin.dashboards.boards.shaping import TOUR, UNKNOWN, percent
from webadmin.dashboards.content import Axis, Colour, Content, Headline, Mark, Plot, Series
from webadmin.telemetry.scope import Scope
from webadmin.telemetry.standing import latest_of, transactions_of

_BARS = 10
_NONE = f"There was no conflict in this time. {TOUR}"
_KINDS = dict(zip((kind.name.lower() for kind in ConflictKind), Colour, strict=False))
_SETTLEMENTS = {
    "by rule": Colour.GREEN,
    "by hand": Colour.INDIGO,
    "elsewhere": Colour.SKY,
    "open": Colour.AMBER,
}
_TRANSACTION_STATES = {
    "needing repair": Colour.RED,
    "resolving": Colour.PINK,
    "pending": Colour.AMBER,
    "running": Colour.SKY,
    "committed": Colour.GREEN,
    "resolved": Colour.TEAL,
    "repaired": Colour.INDIGO,
    "dropped": Colour.GREY,
}
"""The most pressing first."""
_WAITS_S = {
    "under 10 s": 10,
    "to 1 min": 60,
    "to 10 min": 600,
    "to 1 h": 3600,
    "to 1 day": 86400,
    "longer": float("inf"),
}


def read(scope: Scope) -> Content:
    fields = "device__name", "volume__name", "kind", "settlement", "opened_at", "settled_at"
    clashes = list(scope.clashes().values_list(*fields, named=True))
    by_device, by_volume = (_updates(scope, key) for key in ("device__name", "volume__name"))
    updates = by_volume.total()
    waits_s = [(c, (c.settled_at - c.opened_at).total_seconds()) for c in clashes if c.settled_at]
    ends = Counter(clash.settlement for clash in clashes)
    rate = f"{1000 * len(clashes) / updates:,.1f}" if updates else UNKNOWN
    typical = humane_duration(median(wait_s for _, wait_s in waits_s)) if waits_s else UNKNOWN
    headlines = [
        Headline("Conflicts", f"{len(clashes):,}", f"in {plural(updates, 'update')}"),
        Headline("Per 1,000 updates", rate),
        Headline("Settled by a rule", percent(ends["by rule"], len(clashes))),
        Headline("Median time to repair", typical),
    ]
    settlements = Plot(
        "settlements",
        "How were conflicts settled?",
        Mark.RANKING,
        Axis("Settlement"),
        Axis("Conflicts"),
        [Series(how, [(how, ends[how])], c) for how, c in _SETTLEMENTS.items() if ends[how]],
        _NONE,
        note="Elsewhere is on another laptop, or in the browser.",
    )
    plots = [
        _rates("volume", "Which volumes have the most conflicts?", clashes, by_volume),
        _rates("device", "Which laptops run into the most?", clashes, by_device),
        settlements,
        _repair_times(waits_s),
        _transactions(scope),
    ]
    return Content(headlines, plots)


def _updates(scope: Scope, key: str) -> Counter[str]:
    return Counter(dict(scope.activities().values_list(key).annotate(Sum("records"))))


def _rates(key: str, question: str, clashes: Sequence[Any], updates: Counter[str]) -> Plot:
    names = [getattr(clash, f"{key}__name") for clash in clashes]
    totals, counts = Counter(names), Counter(zip(names, (c.kind for c in clashes), strict=True))
    # Each conflict came of an update, though that may have been sent before the period began.
    scale = {name: 1000 / max(updates[name], total) for name, total in totals.items()}
    worst = sorted(totals, key=lambda name: (-totals[name] * scale[name], name))[:_BARS]
    series = [
        Series(kind, [(name, counts[name, kind] * scale[name]) for name in worst], colour)
        for kind, colour in _KINDS.items()
        if any(counts[name, kind] for name in worst)
    ]
    axes = Axis(key.capitalize()), Axis("Conflicts per 1,000 updates")
    return Plot(f"by-{key}", question, Mark.RANKING, *axes, series, _NONE)


def _repair_times(waits_s: Sequence[tuple[Any, float]]) -> Plot:
    limits_s = list(_WAITS_S.values())
    counts = Counter((c.settlement, bisect_right(limits_s, wait_s)) for c, wait_s in waits_s)
    series = [
        Series(how, [(label, counts[how, n]) for n, label in enumerate(_WAITS_S)], colour)
        for how, colour in _SETTLEMENTS.items()
        if any(key[0] == how for key in counts)
    ]
    return Plot(
        "repair-times",
        "How long did a repair take?",
        Mark.BARS,
        Axis("Time to repair", is_named=True),
        Axis("Conflicts"),
        series,
        "No conflict was settled in this time. Use the inbox, or `venus repair`.",
    )


def _transactions(scope: Scope) -> Plot:
    counts: dict[str, Counter[str]] = {}
    for device in scope.devices().select_related("latest"):
        if (latest := latest_of(device)) is None or (report := latest.report) is None:
            continue
        is_meant = not scope.volume or any(v.volume == scope.volume.pk for v in report.volumes)
        if is_meant and (states := transactions_of(report)):
            counts[device.name] = Counter(states)
    ranked = sorted(counts, key=lambda n: ([-counts[n][state] for state in _TRANSACTION_STATES], n))
    series = [
        Series(state, [(name, counts[name][state]) for name in ranked[:_BARS]], colour)
        for state, colour in _TRANSACTION_STATES.items()
        if any(counts[name][state] for name in ranked[:_BARS])
    ]
    return Plot(
        "transactions",
        "Whose transactions wait, or need repair?",
        Mark.RANKING,
        Axis("Device"),
        Axis("Transactions"),
        series,
        "No laptop lists a transaction. `venus run -- COMMAND` makes one.",
        note="As each laptop last reported, in all its volumes.",
        is_wide=True,
    )
