"""Rolling samples up, and forgetting old ones, so that the database stops growing."""

from datetime import UTC, datetime, timedelta
from typing import Any

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from cluster.protocol.reports import MAX_AGE_S
from webadmin.telemetry.models import (
    CHUNKS_KEPT_FOR,
    DAY,
    KEPT_FOR,
    RAW,
    SERIES,
    Chunk,
    Clash,
    Lock,
    Receipt,
    Sample,
)

_BATCH_ROWS = 900
_MAX_INTEGER = (1 << 63) - 1


def span_start(moment: datetime, span_s: int) -> datetime:
    return datetime.fromtimestamp(moment.timestamp() // span_s * span_s, UTC)


def roll_up() -> None:
    """Adds each new sample to its spans, so one that arrives weeks late is counted too."""
    for model in SERIES:
        while _roll_up_batch(model) == _BATCH_ROWS:
            pass


def prune() -> None:
    now = timezone.now()
    for model in SERIES:
        for span_s, kept_for in KEPT_FOR.items():
            rows = model._default_manager.filter(span_s=span_s, is_rolled_up=True)
            _delete(rows.filter(at__lt=now - kept_for))
    _delete(Chunk.objects.filter(at__lt=now - CHUNKS_KEPT_FOR))
    _delete(Clash.objects.filter(opened_at__lt=now - KEPT_FOR[DAY]))
    _delete(Receipt.objects.filter(at__lt=now - timedelta(seconds=MAX_AGE_S)))


@transaction.atomic
def _roll_up_batch(model: type[Sample]) -> int:
    Lock.hold("roll-up")
    rows: Any = model._default_manager  # the type checker sees only the abstract model's fields
    new = list(rows.filter(is_rolled_up=False).order_by("pk")[:_BATCH_ROWS])
    for span_s in KEPT_FOR.keys() - {RAW} if new else ():
        places = [
            (span_start(sample.at, span_s), *(getattr(sample, name) for name in model.KEY))
            for sample in new
        ]
        nearby = rows.filter(
            span_s=span_s,
            at__in={place[0] for place in places},
            **{f"{model.KEY[0]}__in": {place[1] for place in places}},
        )
        stored = {(row.at, *(getattr(row, name) for name in model.KEY)): row for row in nearby}
        totals: dict[tuple[Any, ...], Sample] = {}
        for place, sample in zip(places, new, strict=True):
            if place not in totals:
                key = dict(zip(("at", *model.KEY), place, strict=True))
                totals[place] = stored.get(place) or model(span_s=span_s, is_rolled_up=True, **key)
            _absorb(totals[place], sample)
        rows.bulk_create(
            totals.values(),
            update_conflicts=True,
            unique_fields=["id"],
            update_fields=[*model.SUMS, *model.LOWS, *model.HIGHS],
        )
    rows.filter(pk__in=[sample.pk for sample in new]).update(is_rolled_up=True)
    return len(new)


def _absorb(total: Sample, sample: Sample) -> None:
    for name in total.SUMS:
        setattr(total, name, min(getattr(total, name) + getattr(sample, name), _MAX_INTEGER))
    for names, worst in (total.LOWS, min), (total.HIGHS, max):
        for name in names:
            readings = [r for r in (getattr(total, name), getattr(sample, name)) if r is not None]
            setattr(total, name, worst(readings, default=None))


def _delete(rows: QuerySet[Any]) -> None:
    """In batches, so that SQLite's one writer is never kept for long."""
    while keys := list(rows.values_list("pk", flat=True)[:_BATCH_ROWS]):
        rows.model._default_manager.filter(pk__in=keys).delete()
