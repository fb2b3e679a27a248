from django.core.serializers.json import DjangoJSONEncoder
from django.db import models


class AuditEntry(models.Model):
    """Holds names and not keys, so that it outlives whatever it speaks of."""

    at = models.DateTimeField(auto_now_add=True, db_index=True)
    actor = models.CharField(max_length=150)
    action = models.CharField(max_length=64)
    kind = models.CharField(max_length=64, blank=True)
    subject = models.TextField()
    before = models.JSONField(default=dict, encoder=DjangoJSONEncoder)
    after = models.JSONField(default=dict, encoder=DjangoJSONEncoder)

    class Meta:
        ordering = ["-id"]
        verbose_name_plural = "audit entries"

    def __str__(self) -> str:
        return f"{self.actor} {self.action} {self.kind} {self.subject}"

    @property
    def changes(self) -> list[tuple[str, object, object]]:
        """Each field, before and after."""
        return [(f, self.before.get(f), self.after.get(f)) for f in self.before | self.after]
