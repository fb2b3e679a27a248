"""Schedules that start jobs. They are rows of django-celery-beat, which the scheduler watches."""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import cron_descriptor
from celery.schedules import ParseException, crontab
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone
from django_celery_beat.models import CrontabSchedule, PeriodicTask

from webadmin.accounts.models import User
from webadmin.audit.log import audit
from webadmin.core.editing import blaming
from webadmin.jobs.kinds import kind_named

TASK = "jobs.submit"
KINDS = {
    "backup": "Back up",
    "snapshot": "Take a snapshot",
    "scrub": "Scrub",
    "resolve": "Resolve",
    "verify": "Verify backups",
    "prune": "Prune backups",
}
_CRON_FIELDS = ("minute", "hour", "day_of_month", "month_of_year", "day_of_week")


@dataclass(frozen=True)
class Schedule:
    task: PeriodicTask

    @property
    def kind(self) -> str:
        return str(json.loads(self.task.kwargs)["kind"])

    @property
    def arguments(self) -> dict[str, Any]:
        return {key: value for key, value in json.loads(self.task.kwargs).items() if key != "kind"}

    @property
    def cron(self) -> str:
        timing = self.task.crontab
        return " ".join(getattr(timing, field) for field in _CRON_FIELDS) if timing else ""

    @property
    def in_words(self) -> str:
        if not self.cron:
            return str(self.task.interval)
        options = cron_descriptor.Options()
        options.use_24hour_time_format, options.verbose = True, True
        try:
            words = str(cron_descriptor.get_description(self.cron, options))
            return words.replace("every day, only on", "every")
        except cron_descriptor.FormatException:  # Celery reads a little more than it does
            return self.cron

    @property
    def job_title(self) -> str:
        kind = kind_named(self.kind)
        return kind.title_of(kind.parse(self.arguments))

    @property
    def next_at(self) -> datetime | None:
        if not self.task.enabled:
            return None
        wait: timedelta = self.task.schedule.remaining_estimate(timezone.now())
        return (timezone.now() + wait).replace(microsecond=0)

    @property
    def fault(self) -> str:
        """What it names may have been deleted or renamed since."""
        try:
            _check(self.kind, self.arguments)
        except ValidationError as error:
            return " ".join(error.messages)
        return ""

    def fields(self) -> dict[str, Any]:
        when = {"cron": self.cron, "enabled": self.task.enabled}
        return {"name": self.task.name, "kind": self.kind, **self.arguments, **when}


def job_tasks() -> QuerySet[PeriodicTask]:
    tasks: QuerySet[PeriodicTask] = PeriodicTask.objects.filter(task=TASK)
    return tasks.select_related("crontab", "interval").order_by("name")


@transaction.atomic
def save(
    task: PeriodicTask | None,
    user: User,
    *,
    name: str,
    kind: str,
    arguments: dict[str, Any],
    cron: str,
    enabled: bool,
) -> Schedule:
    if kind not in KINDS:
        raise ValidationError({"kind": f"Use one of: {', '.join(KINDS)}."})
    _check(kind, arguments)
    before = Schedule(task).fields() if task else None
    task = task or PeriodicTask(task=TASK)
    if not name.isprintable() or PeriodicTask.objects.filter(name=name).exclude(pk=task.pk):
        raise ValidationError({"name": "Give a plain name that no other schedule has."})
    with blaming("cron"):
        task.crontab, task.interval = _timing(cron), None
    task.name, task.enabled, task.kwargs = name, enabled, json.dumps({"kind": kind, **arguments})
    task.clean_fields()
    task.save()
    action = "changed" if before else "created"
    audit(user, action, f"the schedule {name}", before=before, after=Schedule(task).fields())
    return Schedule(task)


@transaction.atomic
def delete(task: PeriodicTask, user: User) -> None:
    audit(user, "deleted", f"the schedule {task.name}", before=Schedule(task).fields())
    task.delete()


def _check(name: str, fields: dict[str, Any]) -> None:
    kind = kind_named(name)
    arguments = kind.parse(fields)
    if kind.validate:
        kind.validate(arguments)


def _timing(cron: str) -> CrontabSchedule:
    if len(words := cron.split()) != len(_CRON_FIELDS) or not cron.isprintable():
        raise ValidationError("Give five fields: minute, hour, day, month and day of the week.")
    fields = dict(zip(_CRON_FIELDS, words, strict=True))
    try:
        crontab(**fields).remaining_estimate(timezone.now())
        CrontabSchedule(**fields).clean_fields()
    except (ValueError, ParseException) as error:
        raise ValidationError(f"That is not a time: {str(error).rstrip('.')}.") from None
    except RuntimeError:
        raise ValidationError("That day never comes.") from None
    except ValidationError as error:
        raise ValidationError(error.messages) from None
    return CrontabSchedule.objects.filter(**fields).first() or CrontabSchedule.objects.create(
        **fields
    )
