import django_tables2 as tables

from webadmin.core.tables import WIDE, AgeColumn
from webadmin.core.templatetags.humane import badge


class UserTable(tables.Table):
    username = tables.Column("Name", linkify=True, attrs={"td": {"class": "fw-medium"}})
    full_name = tables.Column(attrs=WIDE)
    role = tables.Column()
    is_active = tables.Column("State")
    groups = tables.ManyToManyColumn(attrs=WIDE)
    laptops = tables.Column(attrs=WIDE)
    last_login = AgeColumn(attrs=WIDE)

    def render_is_active(self, value: bool) -> str:
        return badge("active" if value else "disabled")


class GroupTable(tables.Table):
    name = tables.Column(attrs={"td": {"class": "fw-medium"}})
    members = tables.ManyToManyColumn(verbose_name="Members", linkify_item=True)
    actions = tables.TemplateColumn(
        verbose_name="", template_name="accounts/group_actions.html", orderable=False
    )
