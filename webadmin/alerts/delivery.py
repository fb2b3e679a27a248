"""Giving each recipient its notices, in order and at least once. Many go as one message."""

from datetime import timedelta

from django.conf import settings
from django.db.models import Q
from django.urls import reverse
from django.utils import timezone

from webadmin.alerts.carriers import Event, Undelivered, carry
from webadmin.alerts.models import Notice, Recipient

_MAX_EVENTS = 200
_CLAIM = timedelta(minutes=2)
_FIRST_REST_S = 30
_MAX_REST_S = 3600


def deliver() -> None:
    for recipient in Recipient.objects.filter(pk__in=Notice.objects.values("recipient")):
        now, row = timezone.now(), Recipient.objects.filter(pk=recipient.pk)
        if not row.filter(Q(busy_until=None) | Q(busy_until__lte=now)).update(
            busy_until=now + _CLAIM
        ):
            continue
        notices = list(recipient.notices.select_related("alert")[:_MAX_EVENTS])
        if notices and _attempt(recipient, [_event(notice) for notice in notices]):
            rest_s = min(_FIRST_REST_S << min(recipient.failures, 10), _MAX_REST_S)
            row.update(busy_until=now + timedelta(seconds=rest_s), failures=recipient.failures + 1)
        else:
            Notice.objects.filter(pk__in=[notice.pk for notice in notices]).delete()
            row.update(busy_until=None)


def send_test(recipient: Recipient) -> str:
    """Gives the error, if any."""
    url = settings.ADMIN_URL + reverse("alerts:list")
    summary, step = "Alerts reach this recipient.", "There is nothing to do."
    return _attempt(recipient, [Event(0, "test", "test", "", summary, step, url, timezone.now())])


def _attempt(recipient: Recipient, events: list[Event]) -> str:
    row = Recipient.objects.filter(pk=recipient.pk)
    try:
        carry(recipient, events)
    except Undelivered as failure:
        row.update(error=str(failure))
        return str(failure)
    row.update(error="", failures=0, delivered_at=timezone.now())
    return ""


def _event(notice: Notice) -> Event:
    alert = notice.alert
    return Event(
        alert.pk,
        "cleared" if notice.is_cleared else "raised",
        alert.kind,
        alert.subject,
        alert.summary,
        alert.next_step,
        settings.ADMIN_URL + alert.path,
        (alert.cleared_at if notice.is_cleared else alert.raised_at) or alert.found_at,
    )
