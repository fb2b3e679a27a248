"""Jobs of which only one may run at a time."""

from dataclasses import dataclass

from django.core.exceptions import ValidationError

from webadmin.jobs.models import UNFINISHED, Job, State
from webadmin.jobs.run import Run


@dataclass(frozen=True)
class Turns:
    kinds: tuple[str, ...]

    def current(self) -> Job | None:
        return Job.objects.filter(kind__in=self.kinds, state__in=UNFINISHED).last()

    def require_free(self) -> None:
        """Before a job is submitted."""
        if job := self.current():
            raise _busy(job)

    def take(self, run: Run) -> None:
        """When it starts, which also covers a retry. Of two that race, at most one goes on."""
        running = Job.objects.filter(kind__in=self.kinds, state=State.RUNNING)
        if job := running.exclude(pk=run.job.pk).first():
            raise _busy(job)


def _busy(job: Job) -> ValidationError:
    return ValidationError(f"Job {job.pk} ({job}) has not finished: wait for it, or cancel it.")
