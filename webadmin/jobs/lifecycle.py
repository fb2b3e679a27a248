"""Every change of a job's state. Each is one conditional UPDATE, so any number of workers agree.

    queued    -> running     a worker claims it
    queued    -> cancelled
    running   -> succeeded, failed or cancelled, by the worker that holds the latest attempt
    running   -> queued      its worker stopped, or fell silent
    failed, cancelled -> queued   a retry

Messages may be lost or repeated: `sweep` sends them again, and a second claim finds nothing.
"""

import json
import os
import re
import socket
from datetime import timedelta

import msgspec
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import F, Q, QuerySet
from django.dispatch import Signal
from django.utils import timezone

from cluster.commands import printable
from webadmin.accounts.models import User
from webadmin.audit.log import audit
from webadmin.core.access import Audience
from webadmin.jobs import broker
from webadmin.jobs.kinds import Arguments, JobKind, kind_named, kind_names
from webadmin.jobs.models import Job, Level, LogLine, State
from webadmin.jobs.run import Cancelled, Interrupted, JobFailure, Run

STALE_AFTER = timedelta(seconds=45)
RESEND_AFTER = timedelta(seconds=30)
MAX_WORKERS_LOST = 3
"""A job that keeps killing its worker must not go round for ever."""

_UNSTORABLE = re.compile(r"\\u0000|[\ud800-\udfff]")  # by PostgreSQL; pass names as bytes

job_finished = Signal()
"""Sent with `job`, once it has succeeded, failed or been cancelled."""


def submit(
    kind: JobKind[Arguments], arguments: Arguments, user: User | None = None, *, once: bool = False
) -> Job:
    """With `once`, an equal job that has not started yet is returned in place of a new one."""
    if kind.validate:
        kind.validate(arguments)
    fields = msgspec.to_builtins(arguments)
    if _UNSTORABLE.search(json.dumps(fields, ensure_ascii=False)):
        raise ValidationError("A job's arguments must be valid Unicode, with no NUL.")
    waiting = Job.objects.filter(kind=kind.name, arguments=fields, state=State.QUEUED)
    with transaction.atomic():
        if once and (job := waiting.first()):
            return job
        title = printable(kind.title_of(arguments))
        job = Job.objects.create(kind=kind.name, title=title, arguments=fields, created_by=user)
        if user:
            audit(user, "started", job)
        _dispatch(job)
    return job


def may_manage(job: Job, user: User) -> bool:
    is_known = job.kind in kind_names()
    return (kind_named(job.kind).audience if is_known else Audience.ADMINISTRATOR).admits(user)


def cancel(job: Job, user: User) -> None:
    """A running job stops at its next check."""
    row = Job.objects.filter(pk=job.pk)
    with transaction.atomic():
        if not (
            _finish(job, row.filter(state=State.QUEUED), State.CANCELLED)
            or row.filter(state=State.RUNNING).update(cancel_requested=True)
        ):
            raise ValidationError("The job has already finished.")
        _note(job, f"Cancelled by {user}.")
        audit(user, "cancelled", job)
    job.refresh_from_db()


def retry(job: Job, user: User) -> None:
    ended = Job.objects.filter(pk=job.pk, state__in=[State.FAILED, State.CANCELLED])
    with transaction.atomic():
        fresh = {"cancel_requested": False, "error": "", "finished_at": None, "workers_lost": 0}
        if not _requeue(job, ended, f"Retried by {user}.", **fresh):
            raise ValidationError("Only a failed or cancelled job can be retried.")
        audit(user, "retried", job)
    job.refresh_from_db()


def claim(job_id: int) -> Run | None:
    now = timezone.now()
    with transaction.atomic():
        claimed = Job.objects.filter(pk=job_id, state=State.QUEUED).update(
            state=State.RUNNING,
            attempt=F("attempt") + 1,
            worker=f"{socket.gethostname()}:{os.getpid()}",
            started_at=now,
            heartbeat_at=now,
        )
        return Run(Job.objects.get(pk=job_id)) if claimed else None


def execute(run: Run) -> None:
    job = run.job
    try:
        kind = kind_named(job.kind)
        with run.beating():
            run.check()
            result = msgspec.to_builtins(kind.work(run, kind.parse(job.arguments)))
    except Cancelled:
        _finish(job, run.held, State.CANCELLED)
    except Interrupted:
        _requeue(job, run.held, "Its worker was stopped. Another will carry on.")
    except JobFailure as failure:
        _fail(job, run.held, str(failure))
    except ValidationError as error:
        _fail(job, run.held, " ".join(error.messages))
    except Exception as error:
        # Only the type is shown: the text of an error that nobody foresaw may hold a secret.
        _fail(job, run.held, f"Unexpected {type(error).__name__}: see the worker's own log.")
        raise
    else:
        _finish(job, run.held, State.SUCCEEDED, result=result, progress_done=F("progress_total"))


def sweep() -> None:
    """Takes jobs away from silent workers, and repeats messages that may have been lost."""
    now = timezone.now()
    stale = Job.objects.filter(state=State.RUNNING, heartbeat_at__lt=now - STALE_AFTER)
    for job in stale:
        row = stale.filter(pk=job.pk, attempt=job.attempt)
        if job.cancel_requested:
            _finish(job, row, State.CANCELLED)
        elif (lost := job.workers_lost + 1) >= MAX_WORKERS_LOST:
            _fail(job, row, f"{lost} workers died while running it: see their logs, then retry.")
        else:
            _requeue(job, row, f"Worker {job.worker} fell silent. Queued again.", workers_lost=lost)
    unheard = Q(sent_at=None) | Q(sent_at__lt=now - RESEND_AFTER)
    for job in Job.objects.filter(unheard, state=State.QUEUED).order_by("id"):
        _dispatch(job)


def _dispatch(job: Job) -> None:
    lane = kind_named(job.kind).lane if job.kind in kind_names() else broker.Lane.LONG

    def send() -> None:
        if broker.send("jobs.run", job.pk, lane=lane):
            Job.objects.filter(pk=job.pk).update(sent_at=timezone.now())

    transaction.on_commit(send)


@transaction.atomic
def _requeue(job: Job, row: QuerySet[Job], reason: str, **fields: object) -> bool:
    if changed := row.update(state=State.QUEUED, sent_at=None, **fields):
        _note(job, reason)
        _dispatch(job)
    return bool(changed)


@transaction.atomic
def _fail(job: Job, row: QuerySet[Job], cause: str) -> None:
    if _finish(job, row, State.FAILED, error=printable(cause)):
        _note(job, printable(cause), Level.ERROR)


def _finish(job: Job, row: QuerySet[Job], state: State, **fields: object) -> bool:
    if changed := row.update(state=state, finished_at=timezone.now(), **fields):
        ended = Job.objects.get(pk=job.pk)
        transaction.on_commit(lambda: job_finished.send_robust(Job, job=ended))
    return bool(changed)


def _note(job: Job, message: str, level: Level = Level.INFO) -> None:
    LogLine.objects.create(job=job, level=level, message=message)
