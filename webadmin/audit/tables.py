import django_tables2 as tables

from webadmin.core.tables import AgeColumn


class AuditTable(tables.Table):
    at = AgeColumn("When")
    actor = tables.Column("Who")
    action = tables.Column("Did")
    kind = tables.Column()
    subject = tables.Column()
    changes = tables.TemplateColumn(template_name="audit/changes.html", orderable=False)
