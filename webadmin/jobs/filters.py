import django_filters

from webadmin.jobs.kinds import kind_names
from webadmin.jobs.models import State


class JobFilter(django_filters.FilterSet):
    title = django_filters.CharFilter(label="Search", lookup_expr="icontains")
    kind = django_filters.ChoiceFilter(
        label="Kind", empty_label="Any", choices=lambda: [(name, name) for name in kind_names()]
    )
    state = django_filters.ChoiceFilter(label="State", empty_label="Any", choices=State.choices)
