"""Raising each alert once when its trouble has lasted, and clearing it once when that ends."""

from datetime import datetime, timedelta

from django.db import transaction
from django.utils import timezone

from webadmin.alerts.conditions import CONDITIONS, Trouble, Undecided
from webadmin.alerts.models import Alert, Notice, Recipient, Rule, Silence
from webadmin.telemetry.models import Lock

KEPT_FOR = timedelta(days=90)


def rules() -> dict[str, Rule]:
    edited = Rule.objects.in_bulk()
    return {
        kind: edited.get(kind) or Rule(kind, True, condition.threshold, condition.hold_minutes)
        for kind, condition in CONDITIONS.items()
    }


def judge() -> None:
    now, in_force = timezone.now(), rules()
    found = {
        (kind, trouble.subject): trouble
        for kind, rule in in_force.items()
        if rule.is_enabled
        for trouble in CONDITIONS[kind].find(rule.threshold)
    }
    with transaction.atomic():
        Lock.hold("alerts")
        Silence.objects.filter(until__lte=now).delete()
        Alert.objects.filter(cleared_at__lt=now - KEPT_FOR).delete()
        silences = list(Silence.objects.all())
        alerts = {(a.kind, a.subject): a for a in Alert.objects.filter(cleared_at=None)}
        news = [alert for key, alert in alerts.items() if key not in found and _clear(alert, now)]
        for key, trouble in found.items():
            if not isinstance(trouble, Undecided):
                alert = alerts.get(key) or Alert(kind=key[0], subject=key[1], found_at=now)
                is_silenced = any(silence.covers(alert) for silence in silences)
                if _advance(alert, trouble, in_force[key[0]], is_silenced, now):
                    news.append(alert)
        Notice.objects.bulk_create(
            Notice(recipient=recipient, alert=alert, is_cleared=alert.cleared_at is not None)
            for recipient in Recipient.objects.all()
            for alert in news
        )


def _clear(alert: Alert, now: datetime) -> bool:
    """Says whether anyone is to be told."""
    if alert.raised_at is None:
        alert.delete()
        return False
    alert.cleared_at = now
    alert.save()
    return alert.announced_at is not None


def _advance(alert: Alert, trouble: Trouble, rule: Rule, is_silenced: bool, now: datetime) -> bool:
    """Says whether anyone is to be told."""
    before = alert.summary, alert.raised_at, alert.announced_at
    _, alert.summary, alert.next_step, alert.path = trouble
    if not alert.raised_at and now - alert.found_at >= timedelta(minutes=rule.hold_minutes):
        alert.raised_at = now
    if is_due := bool(alert.raised_at and not alert.announced_at and not is_silenced):
        alert.announced_at = now
    if before != (alert.summary, alert.raised_at, alert.announced_at):
        alert.save()
    return is_due
