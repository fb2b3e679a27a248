from datetime import datetime
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest
from ninja import Schema
from ninja.pagination import paginate

from webadmin.audit.models import AuditEntry
from webadmin.core.access import Audience, allow
from webadmin.core.api import Router

router = Router(tags=["audit"])


class AuditOut(Schema):
    id: int
    at: datetime
    actor: str
    action: str
    kind: str
    subject: str
    before: dict[str, Any]
    after: dict[str, Any]


@router.get("/audit", response=list[AuditOut])
@allow(Audience.ADMINISTRATOR)
@paginate
def list_audit(request: HttpRequest) -> QuerySet[AuditEntry]:
    """The newest first."""
    return AuditEntry.objects.all()
