from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse
from django.views.decorators.http import require_safe
from django_celery_beat.models import PeriodicTask

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, confirm_page, form_page, posted
from webadmin.jobs.kinds import NoArguments, kind_named
from webadmin.jobs.lifecycle import submit
from webadmin.maintenance import job_kinds, scheduling
from webadmin.maintenance.forms import JobForm, ScheduleForm
from webadmin.maintenance.scheduling import Schedule, job_tasks


@allow(Audience.VIEWER)
@require_safe
def schedules(request: HttpRequest) -> HttpResponse:
    chores = PeriodicTask.objects.exclude(task=scheduling.TASK).exclude(interval=None)
    context = {
        "schedules": list(map(Schedule, job_tasks())),
        "chores": chores.select_related("interval").order_by("name"),
    }
    return render(request, "maintenance/schedules.html", context)


@allow(Audience.OPERATOR)
def start(request: HttpRequest) -> HttpResponse:
    form = JobForm(posted(request), initial=request.GET.dict())

    def act(cleaned: Cleaned) -> HttpResponse:
        kind = kind_named(cleaned["kind"])
        return redirect(submit(kind, kind.parse(form.arguments()), user_of(request)))

    cancel_url = reverse("jobs:list")
    return form_page(request, form, act, title="Run a job", submit="Run", cancel_url=cancel_url)


@allow(Audience.OPERATOR)
def edit(request: HttpRequest, pk: int | None = None) -> HttpResponse:
    task = None if pk is None else get_object_or_404(job_tasks(), pk=pk)
    form = ScheduleForm(posted(request), initial=Schedule(task).fields() if task else None)

    def act(cleaned: Cleaned) -> HttpResponse:
        fields = {name: cleaned[name] for name in ("name", "kind", "cron", "enabled")}
        scheduling.save(task, user_of(request), arguments=form.arguments(), **fields)
        return redirect("maintenance:schedules")

    title = f"Edit {task.name}" if task else "Add a schedule"
    return form_page(request, form, act, title=title, cancel_url=reverse("maintenance:schedules"))


@allow(Audience.OPERATOR)
def delete(request: HttpRequest, pk: int) -> HttpResponse:
    task = get_object_or_404(job_tasks(), pk=pk)

    def act() -> HttpResponse:
        scheduling.delete(task, user_of(request))
        return redirect("maintenance:schedules")

    return confirm_page(
        request,
        act,
        title=f"Delete {task.name}?",
        explanation=f"Nothing will then start the job “{Schedule(task).job_title}”. A default "
        "schedule comes back with the next `codetta init`, unless you turn it off instead.",
        submit="Delete",
        cancel_url=reverse("maintenance:schedules"),
    )


@allow(Audience.ADMINISTRATOR)
def adopt(request: HttpRequest) -> HttpResponse:
    return confirm_page(
        request,
        lambda: redirect(submit(job_kinds.adopt, NoArguments(), user_of(request))),
        title="Adopt the servers' configuration?",
        explanation="If a server has a newer configuration than this database, its volumes, users "
        "and revocations are taken over. Changes made here since the database was restored "
        "are lost.",
        submit="Adopt",
        cancel_url=reverse("overview:overview"),
    )
