"""How work reached the servers, and what that cost."""

from collections.abc import Callable, Sequence
from typing import Any

from django.db.models import Sum

from cluster.commands import humane_size
from webadmin.dashboards.boards.backlog import backlog
from webadmin.dashboards.boards.shaping import TOUR, percent
from webadmin.dashboards.content import (
    BANDWIDTH,
    Axis,
    Colour,
    Content,
    Headline,
    Mark,
    Plot,
    Series,
)
from webadmin.telemetry.models import CHUNKS_KEPT_FOR, Chunk
from webadmin.telemetry.scope import Scope

_DOTS = 1000
_NOTHING_SENT = f"No laptop has sent work in this time. {TOUR}"
_TOTALS = ("records", "cancelled_records", "cancelled_bytes")
_STAGES = ("content_bytes", "novel_bytes", "wire_bytes")


def read(scope: Scope) -> Content:
    total = scope.activities().aggregate(**{n: Sum(n, default=0) for n in _TOTALS + _STAGES})
    content_bytes, novel_bytes, wire_bytes = (total[name] for name in _STAGES)
    saved_bytes = total["cancelled_bytes"] + content_bytes
    fields = "wire_bytes", "duration_s", "bandwidth_bps", "batches", "outcome"
    measured = scope.chunks().filter(bandwidth_bps__isnull=False, batches__gt=0).order_by("-at")
    chunks = list(measured.values_list(*fields, named=True)[:_DOTS])
    share = percent(wire_bytes, saved_bytes) if saved_bytes else ""
    headlines = [
        Headline("Changes sent", f"{total['records']:,}"),
        Headline("Changes optimised away", f"{total['cancelled_records']:,}"),
        Headline("Written", humane_size(saved_bytes)),
        Headline("On the wire", humane_size(wire_bytes), share),
    ]
    fates = [
        ("Optimised away", total["cancelled_bytes"], Colour.TEAL),
        ("Spared by deltas", content_bytes - novel_bytes, Colour.TEAL),
        ("Compressed away", max(novel_bytes - wire_bytes, 0), Colour.TEAL),
        ("Sent", wire_bytes, Colour.INDIGO),
    ]
    savings = Plot(
        "savings",
        "What became of the bytes that were written?",
        Mark.RANKING,
        Axis("Fate"),
        Axis("Size", "B"),
        [
            Series(name, [(fate, size) for fate, size, c in fates if c is colour], colour)
            for name, colour in (("saved", Colour.TEAL), ("on the wire", Colour.INDIGO))
            if wire_bytes
        ],
        _NOTHING_SENT,
        note="Deltas include the data that the server already had. Sent includes TLS and records.",
        is_wide=True,
    )
    sizes = _against_bandwidth(
        "sizes",
        "Do chunks shrink on a slow link?",
        Axis("On the wire", "B", is_log=True),
        chunks,
        lambda chunk: chunk.wire_bytes / chunk.batches,
    )
    durations = _against_bandwidth(
        "durations",
        "How long does a chunk hold the link?",
        Axis("Duration", "s", is_log=True),
        chunks,
        lambda chunk: max(chunk.duration_s / chunk.batches, 0.001),
    )
    return Content(headlines, [sizes, durations, backlog(scope), savings])


def _against_bandwidth(
    name: str, question: str, y: Axis, chunks: Sequence[Any], value: Callable[[Any], float]
) -> Plot:
    def series(outcome: str) -> Series:
        points = [(c.bandwidth_bps, value(c)) for c in chunks if c.outcome == outcome]
        return Series(outcome, points, Colour.INDIGO if outcome == Chunk.ADMITTED else Colour.RED)

    note = f"The last {_DOTS:,} chunks on measured links, from {CHUNKS_KEPT_FOR.days} days at most."
    outcomes = sorted({chunk.outcome for chunk in chunks})
    if_empty = f"No work was sent over a link whose speed is known. {TOUR}"
    return Plot(name, question, Mark.DOTS, BANDWIDTH, y, [*map(series, outcomes)], if_empty, note)
