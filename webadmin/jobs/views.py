from collections.abc import Callable

from django.contrib import messages
from django.core.exceptions import PermissionDenied, ValidationError
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.http import require_POST, require_safe

from webadmin.accounts.models import User
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.views import ListPage
from webadmin.jobs import lifecycle
from webadmin.jobs.filters import JobFilter
from webadmin.jobs.models import Job
from webadmin.jobs.tables import JobTable

_LINES_SHOWN = 500


@allow(Audience.VIEWER)
class JobList(ListPage):
    title = "Jobs"
    template_name = "jobs/list.html"
    empty_text = "No job has run yet. The first will start when a server joins."
    queryset = Job.objects.select_related("created_by")
    table_class = JobTable
    filterset_class = JobFilter


@allow(Audience.VIEWER)
@require_safe
def detail(request: HttpRequest, pk: int) -> HttpResponse:
    job = get_object_or_404(Job.objects.select_related("created_by"), pk=pk)
    latest = list(job.log.order_by("-id")[: _LINES_SHOWN + 1])
    context = {
        "job": job,
        "lines": latest[:_LINES_SHOWN][::-1],
        "has_earlier_lines": len(latest) > _LINES_SHOWN,
        "may_manage": lifecycle.may_manage(job, user_of(request)),
    }
    return render(request, "jobs/detail.html", context)


@allow(Audience.OPERATOR)
@require_POST
def cancel(request: HttpRequest, pk: int) -> HttpResponse:
    return _manage(request, pk, lifecycle.cancel)


@allow(Audience.OPERATOR)
@require_POST
def retry(request: HttpRequest, pk: int) -> HttpResponse:
    return _manage(request, pk, lifecycle.retry)


def _manage(request: HttpRequest, pk: int, change: Callable[[Job, User], None]) -> HttpResponse:
    job = get_object_or_404(Job, pk=pk)
    if not lifecycle.may_manage(job, user_of(request)):
        raise PermissionDenied("Your role does not cover this kind of job.")
    try:
        change(job, user_of(request))
    except ValidationError as error:
        messages.warning(request, " ".join(error.messages))
    return redirect(job)
