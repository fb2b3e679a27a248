from collections.abc import Iterator

from django.urls import reverse

from cluster.commands import plural
from webadmin.core.health import Reason, Severity, health_check
from webadmin.inventory.models import Volume
from webadmin.maintenance.scheduling import Schedule, job_tasks


@health_check
def schedules() -> Iterator[Reason]:
    named = [Schedule(task).arguments.get("volume") for task in job_tasks().filter(enabled=True)]
    present = {None, "", *Volume.objects.values_list("name", flat=True)}
    if broken := sum(name not in present for name in named):
        yield Reason(
            Severity.WARNING,
            f"The volume of {plural(broken, 'schedule')} no longer exists.",
            "Edit or delete the schedule.",
            reverse("maintenance:schedules"),
        )
