from typing import Any

import msgspec
from django.dispatch import receiver

from webadmin.jobs import events
from webadmin.jobs.lifecycle import job_finished
from webadmin.jobs.models import Job


class JobEvent(msgspec.Struct):
    id: int
    kind: str
    title: str
    result: Any
    error: str


@receiver(job_finished)
def announce(job: Job, **_: Any) -> None:
    event = JobEvent(job.pk, job.kind, job.title, job.result, job.error)
    events.publish(f"job.{job.state}.{job.kind}", event)
