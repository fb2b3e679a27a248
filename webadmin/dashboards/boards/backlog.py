"""Unsent work over time, for the laptops that had the most."""

from django.db.models import Max

from webadmin.dashboards.boards.shaping import by_name
from webadmin.dashboards.content import TIME, Axis, Mark, Plot
from webadmin.telemetry.scope import Scope

_LINES = 5


def backlog(scope: Scope) -> Plot:
    peaks = scope.activities().filter(pending_bytes__gt=0).values_list("device", "volume")
    worst = {
        row[:2] for row in peaks.annotate(peak=Max("pending_bytes")).order_by("-peak")[:_LINES]
    }
    rows = (
        scope.activities()
        .filter(device__in={device for device, _ in worst}, volume__in={v for _, v in worst})
        .order_by("at", "pk")
        .values_list("device", "volume", "device__name", "volume__name", "at", "pending_bytes")
    )
    return Plot(
        "backlog",
        "How much work was waiting to be sent?",
        Mark.STEPS,
        TIME,
        Axis("Backlog", "B"),
        by_name((f"{row[2]} on {row[3]}", *row[4:]) for row in rows if row[:2] in worst),
        "No work had to wait. A backlog grows offline, and on slow links.",
        note=f"The {_LINES} largest backlogs. Time offline appears when the laptop is back.",
        is_wide=True,
    )
