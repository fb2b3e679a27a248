from django.core.exceptions import ValidationError
from django.http import Http404, HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST, require_safe

from cluster.commands import plural
from webadmin.backups import changes, job_kinds
from webadmin.backups.forms import NewTargetForm, TargetForm
from webadmin.backups.models import Target
from webadmin.backups.repository.repository import CONTROL_PLANE
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, confirm_page, form_page, posted
from webadmin.jobs.lifecycle import submit

_FORM = "backups/target_form.html"


@allow(Audience.VIEWER)
@require_safe
def detail(request: HttpRequest, pk: int) -> HttpResponse:
    target = get_object_or_404(Target, pk=pk)
    context = {
        "target": target,
        "count": target.backups.exclude(volume_id=CONTROL_PLANE).count(),
        "own": target.backups.filter(volume_id=CONTROL_PLANE)[:10],
    }
    return render(request, "backups/target.html", context)


@allow(Audience.ADMINISTRATOR)
@never_cache
def add(request: HttpRequest) -> HttpResponse:
    form = NewTargetForm(posted(request))

    def act(cleaned: Cleaned) -> HttpResponse:
        target, user = form.instance, user_of(request)
        changes.add_target(target, user, cleaned["secret"], cleaned["encrypt"], cleaned["key"])
        return redirect("backups:key", target.pk) if target.is_encrypted else redirect(target)

    cancel_url = reverse("backups:list")
    return form_page(
        request, form, act, _FORM, title="Add a target", submit="Add", cancel_url=cancel_url
    )


@allow(Audience.ADMINISTRATOR)
@never_cache
def edit(request: HttpRequest, pk: int) -> HttpResponse:
    target = get_object_or_404(Target, pk=pk)
    context = {"title": f"Edit {target}", "cancel_url": target.get_absolute_url()}

    def act(cleaned: Cleaned) -> HttpResponse:
        changes.change_target(target, user_of(request), cleaned["secret"])
        return redirect(target)

    return form_page(request, TargetForm(posted(request), instance=target), act, _FORM, **context)


@allow(Audience.ADMINISTRATOR)
@require_safe
@never_cache
def key(request: HttpRequest, pk: int) -> HttpResponse:
    target = get_object_or_404(Target, pk=pk)
    try:
        text = changes.reveal_key(target, user_of(request))
    except ValidationError:
        raise Http404 from None
    return render(request, "backups/key.html", {"target": target, "key": text})


@allow(Audience.ADMINISTRATOR)
def remove(request: HttpRequest, pk: int) -> HttpResponse:
    target = get_object_or_404(Target, pk=pk)

    def act() -> HttpResponse:
        changes.remove_target(target, user_of(request))
        return redirect("backups:list")

    loss = " Its key is forgotten: without your copy nobody can read them." * target.is_encrypted
    return confirm_page(
        request,
        act,
        typing=target.name if target.is_encrypted else "",
        title=f"Remove {target}?",
        explanation=f"Its {plural(target.backups.count(), 'backup')} will no longer be listed. "
        f"The files stay in {target.address}, and adding it again finds them.{loss}",
        submit="Remove",
        cancel_url=target.get_absolute_url(),
    )


@allow(Audience.OPERATOR)
@require_POST
def verify(request: HttpRequest, pk: int) -> HttpResponse:
    arguments = job_kinds.Verify(get_object_or_404(Target, pk=pk).name)
    return redirect(submit(job_kinds.verify, arguments, user_of(request)))


@allow(Audience.OPERATOR)
@require_POST
def prune(request: HttpRequest, pk: int) -> HttpResponse:
    arguments = job_kinds.OnTargets(get_object_or_404(Target, pk=pk).name)
    return redirect(submit(job_kinds.prune, arguments, user_of(request)))
