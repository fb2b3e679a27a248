"""What a job's code is handed: one attempt at it, by one worker."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import msgspec
from django.db import DatabaseError, connection
from django.db.models import QuerySet
from django.utils import timezone

from cluster.commands import printable
from webadmin.jobs.models import Job, Level, LogLine, State

log = logging.getLogger(__name__)

T = TypeVar("T")

HEARTBEAT_S = 5
MAX_LINE_CHARACTERS = 4000
_PROGRESS_EVERY_S = 0.5

shutting_down = threading.Event()
"""Set in a worker that was asked to stop. Its jobs go back to the queue at their next check."""


class JobFailure(Exception):
    """Fails the job. The message gives the cause and the next step."""


class Cancelled(Exception):
    """Somebody cancelled the job. Its code should tidy up and let this pass."""


class Interrupted(Exception):
    """Another attempt will carry on, or already has. Its code should leave everything as it is."""


class Run:
    def __init__(self, job: Job) -> None:
        self.job = job
        self._reported_s = self._checked_s = -_PROGRESS_EVERY_S

    @property
    def held(self) -> QuerySet[Job]:
        """The job's row, for as long as this attempt owns it."""
        return Job.objects.filter(pk=self.job.pk, attempt=self.job.attempt, state=State.RUNNING)

    @property
    def user_name(self) -> str:
        """Empty for a job that the system started."""
        return str(self.job.created_by or "")

    def check(self) -> None:
        """Raises if the job should go no further. Call it, or `progress`, between steps."""
        cancel_requested = self.held.values_list("cancel_requested", flat=True).first()
        if cancel_requested:
            raise Cancelled
        if cancel_requested is None or shutting_down.is_set():
            raise Interrupted

    def progress(self, done: int, total: int, note: str = "") -> None:
        """Cheap enough for an inner loop. It may raise as `check` does."""
        if done < total and time.monotonic() - self._reported_s < _PROGRESS_EVERY_S:
            return
        self._reported_s = time.monotonic()
        self.held.update(progress_done=done, progress_total=total, progress_note=printable(note))
        self.check()

    def pulse(self) -> None:
        """`check`, for an inner loop that has no progress to tell."""
        if time.monotonic() - self._checked_s >= _PROGRESS_EVERY_S:
            self._checked_s = time.monotonic()
            self.check()

    def log(self, message: str, level: Level = Level.INFO) -> None:
        text = printable(message)[:MAX_LINE_CHARACTERS]
        LogLine.objects.create(job=self.job, level=level, message=text)

    def save_checkpoint(self, value: object) -> None:
        """Keeps something for a later attempt at this job."""
        self.job.checkpoint = msgspec.to_builtins(value)
        if not self.held.update(checkpoint=self.job.checkpoint):
            raise Interrupted

    def checkpoint(self, shape: type[T]) -> T | None:
        saved = self.job.checkpoint
        return None if saved is None else msgspec.convert(saved, shape)

    @contextmanager
    def beating(self) -> Iterator[None]:
        """Shows that the worker lives, however long one step takes."""
        stop = threading.Event()
        heart = threading.Thread(target=self._beat, args=(stop,), daemon=True)
        heart.start()
        try:
            yield
        finally:
            stop.set()
            heart.join()

    def _beat(self, stop: threading.Event) -> None:
        while not stop.wait(HEARTBEAT_S):
            try:
                self.held.update(heartbeat_at=timezone.now())
            except DatabaseError as error:
                log.warning("job %s missed a heartbeat: %s", self.job.pk, error)
            finally:
                connection.close()
