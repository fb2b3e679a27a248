from django.conf import settings
from django.db import models

from webadmin.authority.models import Certificate
from webadmin.inventory.models import Device, Server


class EnrolmentToken(models.Model):
    """Lets one key become one server or one device. The token itself cannot be had from this."""

    id = models.CharField(primary_key=True, max_length=64, editable=False)
    sealed_key = models.TextField(editable=False)
    server = models.ForeignKey(Server, models.CASCADE, null=True, related_name="tokens")
    device = models.ForeignKey(Device, models.CASCADE, null=True, related_name="tokens")
    created_by = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True)
    created_at = models.DateTimeField(auto_now_add=True)
    expires_at = models.DateTimeField()
    spent_on = models.ForeignKey(Certificate, models.PROTECT, null=True, related_name="+")

    class Meta:
        constraints = [
            models.CheckConstraint(
                condition=models.Q(server=None) ^ models.Q(device=None), name="one_member_a_token"
            )
        ]

    def __str__(self) -> str:
        return f"token for {self.member}"

    @property
    def member(self) -> Server | Device:
        member = self.server or self.device
        assert member is not None
        return member
