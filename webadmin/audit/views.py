from webadmin.audit.filters import AuditFilter
from webadmin.audit.models import AuditEntry
from webadmin.audit.tables import AuditTable
from webadmin.core.access import Audience, allow
from webadmin.core.views import ListPage


@allow(Audience.ADMINISTRATOR)
class AuditList(ListPage):
    title = "Audit log"
    empty_text = "Nothing has been changed yet. Every change will be listed here."
    queryset = AuditEntry.objects.all()
    table_class = AuditTable
    filterset_class = AuditFilter
