from collections.abc import Iterator

from django.urls import reverse

from cluster.commands import plural
from webadmin.alerts.models import Alert, Recipient
from webadmin.core.health import Reason, Severity, health_check


@health_check
def alerts() -> Iterator[Reason]:
    """The other alerts have checks of their own."""
    if count := Alert.objects.raised().filter(kind="unsent-work").count():
        yield Reason(
            Severity.WARNING,
            f"Old work is unsent on {plural(count, 'laptop')}, and has no other copy.",
            "See whose it is, and why it waits.",
            reverse("dashboards:first"),
        )
    if failing := Recipient.objects.filter(failures__gt=0).first():
        yield Reason(
            Severity.WARNING,
            "Alerts do not reach a recipient.",
            "Mend the cause, then send it a test.",
            reverse("alerts:list"),
            failing.error,
        )
