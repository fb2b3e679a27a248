from django.conf import settings
from django.db import models
from django.urls import reverse

from cluster.commands import humane_duration


class State(models.TextChoices):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


UNFINISHED = (State.QUEUED, State.RUNNING)


class Job(models.Model):
    """Change it only through `lifecycle`."""

    kind = models.CharField(max_length=64)
    title = models.TextField()
    arguments = models.JSONField(default=dict)
    state = models.CharField(max_length=16, choices=State, default=State.QUEUED)
    created_by = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True)
    created_at = models.DateTimeField(auto_now_add=True)
    sent_at = models.DateTimeField(null=True)
    started_at = models.DateTimeField(null=True)
    heartbeat_at = models.DateTimeField(null=True)
    finished_at = models.DateTimeField(null=True)
    attempt = models.PositiveIntegerField(default=0)
    """Rises at each claim. A worker's writes count only while it holds the latest."""
    workers_lost = models.PositiveIntegerField(default=0)
    worker = models.CharField(max_length=255, blank=True)
    cancel_requested = models.BooleanField(default=False)
    progress_done = models.BigIntegerField(default=0)
    progress_total = models.BigIntegerField(default=0)
    progress_note = models.TextField(blank=True)
    checkpoint = models.JSONField(null=True)
    result = models.JSONField(null=True)
    error = models.TextField(blank=True)

    class Meta:
        ordering = ["-id"]
        indexes = [models.Index(fields=["state", "kind"])]

    def __str__(self) -> str:
        return self.title

    def get_absolute_url(self) -> str:
        return reverse("jobs:detail", args=[self.pk])

    @property
    def is_finished(self) -> bool:
        return self.state not in UNFINISHED

    @property
    def can_retry(self) -> bool:
        return self.state in (State.FAILED, State.CANCELLED)

    @property
    def percent(self) -> int | None:
        total = self.progress_total
        return min(100, 100 * self.progress_done // total) if total else None

    @property
    def duration(self) -> str:
        if not (self.started_at and self.finished_at):
            return ""
        duration_s = (self.finished_at - self.started_at).total_seconds()
        return humane_duration(duration_s) if duration_s >= 1 else "under 1 s"


class Level(models.TextChoices):
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class LogLine(models.Model):
    job = models.ForeignKey(Job, models.CASCADE, related_name="log")
    at = models.DateTimeField(auto_now_add=True)
    level = models.CharField(max_length=8, choices=Level, default=Level.INFO)
    message = models.TextField()

    class Meta:
        ordering = ["id"]

    def __str__(self) -> str:
        return self.message


class Pulse(models.Model):
    """When a worker last ran something for the scheduler, or for one lane."""

    SCHEDULER = "scheduler"

    name = models.CharField(max_length=64, primary_key=True)
    at = models.DateTimeField(auto_now=True)

    def __str__(self) -> str:
        return self.name
