import django_tables2 as tables

from webadmin.core.tables import AgeColumn

_WHOLE = {"td": {"class": "text-nowrap"}}


class AuditTable(tables.Table):
    at = AgeColumn("When")
    actor = tables.Column("Who", attrs=_WHOLE)
    action = tables.Column("Did", attrs=_WHOLE)
    kind = tables.Column(default="", attrs=_WHOLE)
    subject = tables.Column(attrs={"td": {"class": "filename fw-medium"}})
    changes = tables.TemplateColumn(template_name="audit/changes.html", orderable=False)

    class Meta:
        attrs = {"class": "table stacked align-middle mb-0"}
