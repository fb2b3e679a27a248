"""What was seen at the last poll, so that the next can tell what is new."""

from django.db import models

from webadmin.inventory.models import Server, Volume


class TroubledReplica(models.Model):
    """One that was unreachable or behind."""

    volume = models.ForeignKey(Volume, models.CASCADE, related_name="+")
    server = models.ForeignKey(Server, models.CASCADE, related_name="+")
    vector = models.JSONField(null=True)
    """Null while it is unreachable."""

    class Meta:
        constraints = [models.UniqueConstraint(fields=["volume", "server"], name="troubled_once")]

    def __str__(self) -> str:
        return f"{self.volume} on {self.server}"


class Announced(models.Model):
    """An alert or a conflict whose beginning was published, and whose end is still to be."""

    scope = models.CharField(max_length=64)
    key = models.CharField(max_length=64)
    event = models.JSONField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["scope", "key"], name="announced_once")]

    def __str__(self) -> str:
        return f"{self.scope} {self.key}"
