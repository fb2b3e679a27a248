from typing import ClassVar

from django.db import models


class Rule(models.Model):
    """How one kind of alert differs from its defaults."""

    kind = models.CharField(max_length=32, primary_key=True)
    is_enabled = models.BooleanField(default=True)
    threshold = models.PositiveIntegerField()
    hold_minutes = models.PositiveIntegerField()

    def __str__(self) -> str:
        return self.kind


class AlertManager(models.Manager["Alert"]):
    def raised(self) -> models.QuerySet["Alert"]:
        return self.filter(raised_at__isnull=False, cleared_at=None)


class Alert(models.Model):
    """A trouble, from when it is first found. It is raised once it has lasted."""

    kind = models.CharField(max_length=32)
    subject = models.CharField(max_length=128)
    summary = models.TextField()
    next_step = models.TextField()
    path = models.TextField(blank=True)
    found_at = models.DateTimeField()
    raised_at = models.DateTimeField(null=True)
    announced_at = models.DateTimeField(null=True)
    """Null while a silence holds it back."""
    cleared_at = models.DateTimeField(null=True, db_index=True)

    objects: ClassVar[AlertManager] = AlertManager()

    class Meta:
        ordering = ["-id"]

    def __str__(self) -> str:
        return self.summary


class Silence(models.Model):
    """An empty kind or subject stands for any."""

    kind = models.CharField(max_length=32, blank=True)
    subject = models.CharField(max_length=128, blank=True)
    until = models.DateTimeField()
    reason = models.CharField(max_length=200, blank=True)
    author = models.CharField(max_length=64)

    class Meta:
        ordering = ["until"]

    def __str__(self) -> str:
        return f"{self.kind or 'all alerts'} of {self.subject or 'anything'}"

    def covers(self, alert: Alert) -> bool:
        return self.kind in ("", alert.kind) and self.subject in ("", alert.subject)


class Recipient(models.Model):
    """An e-mail address or a webhook. A webhook's URL is often a secret too, so it is sealed."""

    label = models.CharField(max_length=254)
    """The address, or the webhook's host."""
    sealed_url = models.TextField(blank=True, editable=False)
    sealed_secret = models.TextField(blank=True, editable=False)
    delivered_at = models.DateTimeField(null=True, editable=False)
    error = models.TextField(blank=True, editable=False)
    failures = models.PositiveIntegerField(default=0, editable=False)
    busy_until = models.DateTimeField(null=True, editable=False)
    """A delivery is under way, or a failed one rests."""

    class Meta:
        ordering = ["label", "id"]

    def __str__(self) -> str:
        return self.label

    @property
    def is_webhook(self) -> bool:
        return bool(self.sealed_url)


class Notice(models.Model):
    """News of an alert that a recipient is still owed."""

    recipient = models.ForeignKey(Recipient, models.CASCADE, related_name="notices")
    alert = models.ForeignKey(Alert, models.CASCADE, related_name="+")
    is_cleared = models.BooleanField()

    class Meta:
        ordering = ["id"]

    def __str__(self) -> str:
        return f"{self.alert} for {self.recipient}"
