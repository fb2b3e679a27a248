import django_tables2 as tables

from webadmin.core.tables import AgeColumn, StateColumn


class JobTable(tables.Table):
    id = tables.Column("No.")
    title = tables.Column("Job", linkify=True)
    state = StateColumn()
    created_by = tables.Column("Started by", default="the system")
    created_at = AgeColumn("Queued")
    duration = tables.Column("Took", orderable=False)
