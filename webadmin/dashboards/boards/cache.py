"""Whether laptops had what they needed, and what staying current cost them."""

from django.db.models import Sum

from webadmin.dashboards.boards.shaping import TOUR, each_step, percent, stack
from webadmin.dashboards.content import TIME, Axis, Colour, Content, Headline, Mark, Plot, Series
from webadmin.telemetry.models import Latest
from webadmin.telemetry.scope import Scope

_BARS = 10
_COUNTS = {
    "opened": "opens",
    "fetched": "fetches",
    "missed": "offline_misses",
    "broken": "breaks",
    "current": "current_validations",
    "stale": "stale_validations",
}


def read(scope: Scope) -> Content:
    steps = scope.by_step(scope.activities(), **{k: Sum(field) for k, field in _COUNTS.items()})
    total = {key: sum(getattr(step, key) for step in steps) for key in _COUNTS}
    hits = max(total["opened"] - total["fetched"], 0)
    opens, validations = (
        hits + total["fetched"] + total["missed"],
        total["current"] + total["stale"],
    )
    latest = Latest.objects.filter(device__in=scope.devices()).select_related("device")
    caches = [(each.device.name, each.report.cache) for each in latest if each.report]
    hoards = [
        (name, 100 * max(1 - cache.missing_files / cache.hoarded_files, 0))
        for name, cache in caches
        if cache.hoarded_files
    ]
    hoards = sorted(hoards, key=lambda hoard: (hoard[1], hoard[0]))[:_BARS]
    headlines = [
        Headline("Cache hits", percent(hits, opens), f"of {opens:,} opens"),
        Headline("Misses while offline", f"{total['missed']:,}"),
        Headline(
            "Validations found current",
            percent(total["current"], validations),
            f"of {validations:,}",
        ),
        Headline("Callback breaks", f"{total['broken']:,}"),
    ]
    plots = [
        Plot(
            "hits",
            "Was a file in the cache when it was opened?",
            Mark.BARS,
            TIME,
            each_step("Opens", scope),
            stack(
                steps,
                ("hit", Colour.GREEN, lambda step: max(step.opened - step.fetched, 0)),
                ("fetched", Colour.SKY, lambda step: step.fetched),
                ("missed offline", Colour.RED, lambda step: step.missed),
            ),
            f"No file was read in this time. {TOUR}",
        ),
        Plot(
            "hoards",
            "How much of each hoard is cached now?",
            Mark.RANKING,
            Axis("Laptop"),
            Axis("Hoarded files", "%", limit=100),
            [
                Series("cached", hoards, Colour.GREEN),
                Series("missing", [(name, 100 - share) for name, share in hoards], Colour.RED),
            ],
            "No laptop hoards anything. `venus hoard add` keeps a folder for use offline.",
        ),
        Plot(
            "validations",
            "Was a volume still current on reconnection?",
            Mark.BARS,
            TIME,
            each_step("Validations", scope),
            stack(
                steps,
                ("current", Colour.GREEN, lambda step: step.current),
                ("changed", Colour.AMBER, lambda step: step.stale),
            ),
            f"No laptop reconnected in this time. {TOUR}",
        ),
        Plot(
            "breaks",
            "How often was a callback broken?",
            Mark.BARS,
            TIME,
            each_step("Breaks", scope),
            stack(steps, ("breaks", Colour.INDIGO, lambda step: step.broken)),
            f"No laptop heard of another's change in this time. {TOUR}",
        ),
    ]
    return Content(headlines, plots)
