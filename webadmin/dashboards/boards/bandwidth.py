"""How good each laptop's link was."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

from django.db.models import F, Min, Sum

from cluster.commands import humane_rate
from cluster.protocol.reports import HEARTBEAT_S
from webadmin.dashboards.boards.shaping import UNKNOWN, percent
from webadmin.dashboards.content import (
    BANDWIDTH,
    STATE_COLOURS,
    TIME,
    Axis,
    Colour,
    Content,
    Headline,
    Mark,
    Plot,
    Series,
    Spell,
)
from webadmin.inventory.models import Device
from webadmin.telemetry.models import LinkSample
from webadmin.telemetry.scope import Scope

_LAPTOPS = 3
_SILENCE = timedelta(seconds=2 * HEARTBEAT_S)
"""After this, nothing is known: Venus was stopped, or the laptop slept."""
_NO_REPORTS = "No laptop has reported in this time. Each does so a few seconds after `venus mount`."


def read(scope: Scope) -> Content:
    totals: list[Any] = list(
        scope.links()
        .values("device")
        .annotate(
            **{state: Sum(f"{state}_s") for state in STATE_COLOURS}, lowest=Min("bandwidth_bps")
        )
        .order_by((F("weak") + F("disconnected")).desc(), "device")
    )
    worst = [row["device"] for row in totals[:_LAPTOPS]]
    devices = Device.objects.in_bulk(worst)
    samples = defaultdict[int, list[LinkSample]](list)
    for sample in scope.links().filter(device__in=worst).order_by("at", "pk"):
        samples[sample.device_id].append(sample)
    shown = [(devices[key], samples[key]) for key in worst if key in devices]

    spent_s = {state: sum(row[state] for row in totals) for state in STATE_COLOURS}
    lowest_bps = min(filter(None, (row["lowest"] for row in totals)), default=None)
    headlines = [
        *(Headline(f"Time {s}", percent(t, sum(spent_s.values()))) for s, t in spent_s.items()),
        Headline("Slowest link", humane_rate(lowest_bps) if lowest_bps else UNKNOWN),
    ]
    note = ""
    if len(totals) > _LAPTOPS:
        note = f"These {_LAPTOPS} of {len(totals):,} laptops were weak or away the longest."
    if scope.period.span_s:
        note += " Each point is the lowest estimate of its span."
    links = [_link(device, rows, scope, note) for device, rows in shown]
    return Content(
        headlines, [*(links or [_link(None, [], scope, "")]), _round_trips(shown, scope)]
    )


def _link(device: Device | None, samples: list[LinkSample], scope: Scope, note: str) -> Plot:
    name = device.name if device else "each laptop"
    band = _band(device, samples, scope) if device else []
    if not any(sample.bandwidth_bps for sample in samples):
        note += " Bandwidth is measured from real traffic, and there has been too little."
    return Plot(
        f"link-{device.pk if device else 0}",
        f"How fast was the link of {name}, and when was it weak or gone?",
        Mark.STEPS,
        TIME,
        BANDWIDTH,
        [
            Series("sending", _points(samples, "bandwidth_bps", band), Colour.INDIGO),
            Series("receiving", _points(samples, "receive_bps", band), Colour.SKY),
        ],
        _NO_REPORTS,
        note,
        band,
        is_wide=True,
    )


def _round_trips(shown: Sequence[tuple[Device, list[LinkSample]]], scope: Scope) -> Plot:
    return Plot(
        "round-trips",
        "How far away was the server?",
        Mark.STEPS,
        TIME,
        Axis("Round trip", "ms", is_log=True),
        [
            Series(device.name, _points(samples, "rtt_ms", _band(device, samples, scope)))
            for device, samples in shown
        ],
        _NO_REPORTS,
        is_wide=True,
    )


def _points(
    samples: Sequence[LinkSample], name: str, band: Sequence[Spell]
) -> list[tuple[datetime, float | None]]:
    """A reading holds until the link is lost, and the line breaks there."""
    points: list[tuple[datetime, float | None]] = []
    for earlier, sample in zip([None, *samples], samples, strict=False):
        at, value = sample.at + timedelta(seconds=sample.span_s / 2), getattr(sample, name)
        if earlier and sample.at - earlier.at > max(_SILENCE, timedelta(seconds=sample.span_s)):
            points.append((at, None))
        elif value is None and points and points[-1][1] is not None and not sample.span_s:
            points.append((at, points[-1][1]))
        points.append((at, value))
    if points and band[-1].end > points[-1][0] and not samples[-1].span_s:
        points.append((band[-1].end, points[-1][1]))
    return points


def _spells(device: Device, samples: Sequence[LinkSample], scope: Scope) -> Iterator[Spell]:
    ends = [*(sample.at for sample in samples[1:]), device.last_seen or scope.since]
    for sample, end in zip(samples, ends, strict=False):
        if sample.span_s:
            end = min(sample.at + timedelta(seconds=sample.span_s), scope.now)
        else:
            end = min(max(end, sample.at), sample.at + _SILENCE)
        yield Spell(sample.state, sample.at, end)


def _band(device: Device, samples: Sequence[LinkSample], scope: Scope) -> list[Spell]:
    band: list[Spell] = []
    for spell in _spells(device, samples, scope):
        if band and (band[-1].state, band[-1].end) == (spell.state, spell.start):
            band[-1] = band[-1]._replace(end=spell.end)
        else:
            band.append(spell)
    return band
