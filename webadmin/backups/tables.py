import django_filters
import django_tables2 as tables

from webadmin.backups.models import Target
from webadmin.core.tables import AgeColumn, SizeColumn, StateColumn


class BackupTable(tables.Table):
    id = tables.Column("No.")
    volume_name = tables.Column("Volume", linkify=True)
    taken_at = AgeColumn("Taken")
    state = StateColumn(orderable=False)
    files = tables.Column()
    size_bytes = SizeColumn("Size")
    bytes_written = SizeColumn("Written")
    target = tables.Column(linkify=True)

    def render_files(self, value: int) -> str:
        return f"{value:,}"


class BackupFilter(django_filters.FilterSet):
    volume = django_filters.CharFilter("volume_name", "icontains", label="Volume")
    target = django_filters.ModelChoiceFilter(
        label="Target", empty_label="Any", queryset=Target.objects.all()
    )
