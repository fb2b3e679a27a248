from typing import Any

from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse
from django.views.decorators.http import require_POST, require_safe

from cluster.commands import plural
from webadmin.backups import importing, job_kinds
from webadmin.backups.exporting import tar_response
from webadmin.backups.forms import BackUpForm, ExportForm, ImportForm, RestoreForm
from webadmin.backups.models import Backup
from webadmin.backups.repository.repository import CONTROL_PLANE
from webadmin.backups.restoring import Restore
from webadmin.backups.tables import BackupFilter, BackupTable
from webadmin.backups.targets import default_target, targets_with_latest
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, confirm_page, form_page, posted
from webadmin.core.views import ListPage
from webadmin.jobs.lifecycle import submit


@allow(Audience.VIEWER)
class BackupList(ListPage):
    title = "Backups"
    empty_text = "No volume has been backed up yet. Choose Back up now, or wait for the schedule."
    template_name = "backups/list.html"
    queryset = Backup.objects.exclude(volume_id=CONTROL_PLANE).select_related("target")
    table_class = BackupTable
    filterset_class = BackupFilter

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        default_target()
        return {**super().get_context_data(**kwargs), "targets": targets_with_latest()}


@allow(Audience.VIEWER)
@require_safe
def detail(request: HttpRequest, pk: int) -> HttpResponse:
    backup = get_object_or_404(Backup, pk=pk)
    return render(request, "backups/detail.html", {"backup": backup})


@allow(Audience.OPERATOR)
def start(request: HttpRequest) -> HttpResponse:
    def act(cleaned: Cleaned) -> HttpResponse:
        arguments = job_kinds.BackUp(str(cleaned["volume"] or ""), cleaned["target"].name)
        return redirect(submit(job_kinds.back_up, arguments, user_of(request)))

    initial = {"volume": request.GET.get("volume"), "target": default_target().name}
    return form_page(
        request,
        BackUpForm(posted(request), initial=initial),
        act,
        title="Back up now",
        explanation="Volumes stay in use meanwhile, and only what the target lacks is written. "
        "The control plane is backed up with them.",
        submit="Back up",
        cancel_url=reverse("backups:list"),
    )


@allow(Audience.ADMINISTRATOR)
def restore(request: HttpRequest, pk: int) -> HttpResponse:
    backup = get_object_or_404(Backup, pk=pk)

    def act(cleaned: Cleaned) -> HttpResponse:
        path, way = cleaned["path"], cleaned["way"]
        if way == "new":
            vsg = str(cleaned["vsg"] or "")
            arguments = Restore(pk, path, cleaned["new_volume"], cleaned["mount_at"], vsg)
        else:
            arguments = Restore(pk, path, in_place=True, remove_extra=way == "exact")
        return redirect(submit(job_kinds.restore, arguments, user_of(request)))

    return form_page(
        request,
        RestoreForm(backup, posted(request)),
        act,
        title=f"Restore {backup}",
        explanation="A new volume changes nothing that exists. A restore in place replaces files "
        "and rights on every laptop, after taking a snapshot that lasts 30 days.",
        submit="Restore",
        cancel_url=backup.get_absolute_url(),
    )


@allow(Audience.ADMINISTRATOR)
def export(request: HttpRequest, pk: int) -> HttpResponseBase:
    backup = get_object_or_404(Backup, pk=pk)
    return form_page(
        request,
        ExportForm(posted(request)),
        lambda cleaned: tar_response(backup, cleaned["path"], user_of(request)),  # type: ignore[arg-type,return-value]
        title=f"Export {backup}",
        explanation="The tar keeps modes, times, links and extended attributes, but no ACLs.",
        submit="Download",
        cancel_url=backup.get_absolute_url(),
    )


@allow(Audience.OPERATOR)
@require_POST
def verify(request: HttpRequest, pk: int) -> HttpResponse:
    arguments = job_kinds.Verify(backup=get_object_or_404(Backup, pk=pk).pk)
    return redirect(submit(job_kinds.verify, arguments, user_of(request)))


@allow(Audience.ADMINISTRATOR)
def delete(request: HttpRequest, pk: int) -> HttpResponse:
    backup = get_object_or_404(Backup, pk=pk)
    others = Backup.objects.filter(volume_id=backup.volume_id, fault="").exclude(pk=pk).count()
    rest = f"{plural(others, 'other backup')} will remain." if others else "It is the only one."
    arguments = job_kinds.DeleteBackup(pk)
    return confirm_page(
        request,
        lambda: redirect(submit(job_kinds.delete_backup, arguments, user_of(request))),
        title="Delete this backup?",
        explanation=f"The backup of {backup} will be lost for good. {rest}",
        submit="Delete",
        cancel_url=backup.get_absolute_url(),
    )


@allow(Audience.ADMINISTRATOR)
def import_tar(request: HttpRequest) -> HttpResponse:
    def act(cleaned: Cleaned) -> HttpResponse:
        volume = cleaned["volume"]
        upload = importing.stash(volume, cleaned["file"])
        arguments = importing.ImportTar(volume.name, upload, cleaned["path"], cleaned["skip_bad"])
        return redirect(submit(job_kinds.import_tar, arguments, user_of(request)))

    return form_page(
        request,
        ImportForm(posted(request), request.FILES or None, initial=request.GET.dict()),
        act,
        title="Import a tar",
        explanation="Its files replace those of the same names, after a snapshot is taken.",
        submit="Import",
        cancel_url=reverse("backups:list"),
    )
