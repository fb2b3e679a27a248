from collections.abc import Iterator
from datetime import timedelta

from django.db.models import Exists, OuterRef
from django.urls import reverse
from django.utils import timezone

from cluster.commands import plural
from webadmin.core.health import Reason, Severity, health_check
from webadmin.jobs.models import Job, State


@health_check
def failed_jobs() -> Iterator[Reason]:
    """A failure stops mattering after a day, or once the same work has succeeded."""
    made_good = Job.objects.filter(
        state=State.SUCCEEDED,
        kind=OuterRef("kind"),
        title=OuterRef("title"),
        finished_at__gt=OuterRef("finished_at"),
    )
    since = timezone.now() - timedelta(days=1)
    failed = Job.objects.filter(~Exists(made_good), state=State.FAILED, finished_at__gt=since)
    if count := failed.count():
        yield Reason(
            Severity.WARNING,
            f"{plural(count, 'job')} failed in the last day.",
            "Read the log, mend the cause and retry.",
            f"{reverse('jobs:list')}?state={State.FAILED}",
        )
