from django.db import models

from webadmin.core.names import MAX_NAME_CHARACTERS


class Authority(models.Model):
    """The cluster has exactly one."""

    certificate_pem = models.TextField()
    sealed_key = models.TextField(editable=False)
    created_at = models.DateTimeField(auto_now_add=True)

    class Meta:
        verbose_name_plural = "authorities"

    def __str__(self) -> str:
        return "the cluster's authority"


class Certificate(models.Model):
    """One key's standing. Renewal keeps the serial, so revoking it covers every copy issued.

    The row outlives its holder: it is what keeps a deleted laptop out.
    """

    serial = models.BigIntegerField(primary_key=True)
    role = models.CharField(max_length=16)
    name = models.CharField(max_length=MAX_NAME_CHARACTERS)
    user = models.CharField(max_length=MAX_NAME_CHARACTERS, blank=True)
    public_key = models.CharField(max_length=64, editable=False)
    issued_at = models.DateTimeField(auto_now_add=True)
    expires_at = models.DateTimeField()
    revoked_at = models.DateTimeField(null=True, db_index=True)

    def __str__(self) -> str:
        return f"{self.role} {self.name}"
