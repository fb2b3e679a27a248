import django_filters

from webadmin.accounts.models import Role


class UserFilter(django_filters.FilterSet):
    username = django_filters.CharFilter(label="Name", lookup_expr="icontains")
    role = django_filters.ChoiceFilter(label="Role", choices=Role.choices, empty_label="Any")


class GroupFilter(django_filters.FilterSet):
    name = django_filters.CharFilter(label="Name", lookup_expr="icontains")
