import django_filters


class AuditFilter(django_filters.FilterSet):
    actor = django_filters.CharFilter(label="Who", lookup_expr="icontains")
    action = django_filters.CharFilter(label="Did", lookup_expr="icontains")
    subject = django_filters.CharFilter(label="Subject", lookup_expr="icontains")
