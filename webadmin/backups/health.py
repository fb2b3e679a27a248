from collections.abc import Iterator
from datetime import timedelta

from django.db.models import Exists, OuterRef
from django.urls import reverse
from django.utils import timezone

from cluster.commands import plural
from webadmin.backups.models import Backup
from webadmin.core.health import Reason, Severity, health_check
from webadmin.inventory.models import Volume

OVERDUE_AFTER = timedelta(days=8)
"""A weekly schedule is never overdue."""


@health_check
def backups() -> Iterator[Reason]:
    since = timezone.now() - OVERDUE_AFTER
    recent = Backup.objects.filter(volume_id=OuterRef("pk"), taken_at__gt=since, fault="")
    if overdue := Volume.objects.filter(~Exists(recent), created_at__lt=since).count():
        yield Reason(
            Severity.WARNING,
            f"No backup of {plural(overdue, 'volume')} was made in {OVERDUE_AFTER.days} days.",
            "Back up now, and check the schedule.",
            reverse("backups:list"),
        )
    if damaged := Backup.objects.exclude(fault="").count():
        yield Reason(
            Severity.WARNING,
            f"Damage was found in {plural(damaged, 'backup')}.",
            "Back up again and verify the target, then delete those that are still damaged.",
            reverse("backups:list"),
        )
