from typing import Any

from django.http import HttpRequest, HttpResponse
from django.views.decorators.http import require_safe
from django_filters.views import FilterView
from django_tables2 import SingleTableMixin

from webadmin.core.access import Audience, allow


class ListPage(SingleTableMixin, FilterView):
    """A filtered, sorted, paged table. Set `queryset`, `table_class` and `filterset_class`."""

    template_name = "core/list.html"
    table_pagination = {"per_page": 50}
    title = ""
    empty_text = ""
    """Says what to do next."""

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        context = super().get_context_data(**kwargs)
        return {**context, "is_filtered": self.filterset.form.has_changed()}


@allow(Audience.ANYONE)
@require_safe
def healthz(request: HttpRequest) -> HttpResponse:
    """Liveness only: the overview has the cluster's health."""
    return HttpResponse("ok\n", content_type="text/plain")
