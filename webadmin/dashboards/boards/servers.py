"""The servers' load, and how well their replicas keep in step."""

from collections import Counter
from dataclasses import replace
from datetime import datetime

from django.db.models import Max, Sum

from webadmin.dashboards.boards.shaping import TOUR, by_name, each_step, percent
from webadmin.dashboards.content import TIME, Axis, Colour, Content, Headline, Mark, Plot, Series
from webadmin.telemetry.models import ServerSample
from webadmin.telemetry.scope import Scope

_NO_SERVER = "No server has answered in this time. Add one, and check that `codetta worker` runs."


def read(scope: Scope) -> Content:
    steps = scope.by_step(
        scope.servers(),
        "server__name",
        **{f"{name}_sum": Sum(name) for name in ServerSample.SUMS},
        **{f"{name}_max": Max(name) for name in ServerSample.HIGHS},
    )
    total = {name: sum(getattr(s, f"{name}_sum") for s in steps) for name in ServerSample.SUMS}

    def plot(name: str, question: str, mark: Mark, y: Axis, field: str) -> Plot:
        series = by_name((step.server__name, step.at, getattr(step, field)) for step in steps)
        return Plot(name, question, mark, TIME, y, series, _NO_SERVER)

    own, shared = Counter[datetime](), Counter[datetime]()
    for step in (step for step in steps if step.rewrites_sum):
        own[step.at] += step.rewrites_sum - step.shared_rewrites_sum
        shared[step.at] += step.shared_rewrites_sum
    sharing = Plot(
        "sharing",
        "How often is a file's next writer another user?",
        Mark.BARS,
        TIME,
        each_step("New versions", scope),
        [
            Series("same user", list(own.items()), Colour.GREY),
            Series("another user", list(shared.items()), Colour.PINK),
        ],
        f"No existing file was saved in this time. {TOUR}",
        note="Optimistic replication pays while this is rare.",
    )
    lag = plot(
        "lag",
        "Did a replica fall behind?",
        Mark.LINES,
        Axis("Log entries behind"),
        "lag_entries_max",
    )
    plots = [
        replace(lag, is_wide=True),
        plot(
            "operations",
            "Which servers do the work?",
            Mark.BARS,
            each_step("Laptops' calls", scope),
            "operations_sum",
        ),
        plot(
            "resolutions",
            "When did replicas have to resolve?",
            Mark.BARS,
            each_step("Replays", scope),
            "resolutions_sum",
        ),
        sharing,
        plot(
            "disks",
            "How full are the disks?",
            Mark.LINES,
            Axis("Used", "%", limit=100),
            "disk_used_percent_max",
        ),
        plot(
            "clients", "How many laptops are connected?", Mark.LINES, Axis("Laptops"), "clients_max"
        ),
        plot(
            "callbacks",
            "How many callbacks are promised?",
            Mark.LINES,
            Axis("Volume callbacks"),
            "callbacks_max",
        ),
    ]
    worst_lag = max((step.lag_entries_max for step in steps), default=0)
    sharing_share = percent(total["shared_rewrites"], total["rewrites"])
    headlines = [
        Headline("Laptops' calls", f"{total['operations']:,}"),
        Headline("Worst lag", f"{worst_lag:,}", "entries"),
        Headline("Resolutions", f"{total['resolutions']:,}"),
        Headline("Write-sharing", sharing_share, f"of {total['rewrites']:,} saves"),
    ]
    return Content(headlines, plots)
