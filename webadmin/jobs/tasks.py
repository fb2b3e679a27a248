from datetime import timedelta
from typing import Any

from django.core.management import call_command
from django.utils import timezone

from webadmin.jobs import lifecycle
from webadmin.jobs.broker import app, drop_delivered
from webadmin.jobs.kinds import kind_named
from webadmin.jobs.models import Job, Pulse

JOBS_KEPT_FOR = timedelta(days=90)


@app.task(name="jobs.run")
def run(job_id: int) -> None:
    if attempt := lifecycle.claim(job_id):
        lifecycle.execute(attempt)


@app.task(name="jobs.submit")
def submit(kind: str, **arguments: Any) -> None:
    """What a schedule calls to start a job."""
    chosen = kind_named(kind)
    lifecycle.submit(chosen, chosen.parse(arguments), once=True)


@app.task(name="jobs.sweep")
def sweep() -> None:
    pulse(Pulse.SCHEDULER)
    lifecycle.sweep()


@app.task(name="jobs.pulse")
def pulse(name: str) -> None:
    """How `codetta doctor` learns that a worker is there."""
    Pulse.objects.update_or_create(name=name)


@app.task(name="jobs.tidy")
def tidy() -> None:
    Job.objects.filter(finished_at__lt=timezone.now() - JOBS_KEPT_FOR).delete()
    call_command("clearsessions")
    drop_delivered()
