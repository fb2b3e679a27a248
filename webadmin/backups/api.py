from datetime import datetime
from typing import Literal

from django.db.models import QuerySet
from django.http import HttpRequest, StreamingHttpResponse
from django.shortcuts import get_object_or_404
from ninja import Field, Schema
from ninja.pagination import paginate
from pydantic import BaseModel

from cluster.commands import printable
from webadmin.backups import changes, importing, job_kinds
from webadmin.backups.exporting import tar_response
from webadmin.backups.models import Backup, Target
from webadmin.backups.repository.repository import CONTROL_PLANE
from webadmin.backups.targets import default_target
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Input, Router, Text
from webadmin.jobs.api import JobOut
from webadmin.jobs.lifecycle import submit
from webadmin.jobs.models import Job
from webadmin.maintenance.volumes import volume_named

router = Router(tags=["backups"])

_TAR_BODY = {"requestBody": {"content": {"application/x-tar": {}}, "required": True}}


class BackupOut(Schema):
    id: int
    volume: str = Field(alias="volume_name")
    target: str = Field(alias="target.name")
    taken_at: datetime
    state: Literal["complete", "verified", "damaged"]
    files: int
    size_bytes: int
    conflicts: int
    bytes_written: int
    verified_at: datetime | None
    fault: str


class TargetSettings(BaseModel):
    name: Text
    address: Text
    host_key: Text = ""
    endpoint: Text = ""
    region: Text = ""
    access_key_id: Text = ""
    is_default: bool = False
    keep_last: int = 3
    keep_daily: int = 7
    keep_weekly: int = 4
    keep_monthly: int = 12


class TargetOut(TargetSettings, Schema):
    id: int
    is_encrypted: bool
    stored_bytes: int


class TargetIn(TargetSettings, Input):
    secret: Text = ""


class NewTarget(TargetIn):
    encrypt: bool = False
    key: Text = ""


class KeyOut(Schema):
    key: str


@router.get("/backups", response=list[BackupOut])
@allow(Audience.VIEWER)
@paginate
def list_backups(
    request: HttpRequest, volume: str = "", control_plane: bool = False
) -> QuerySet[Backup]:
    """Those of volumes, newest first; or, with `control_plane`, those of the control plane."""
    backups = Backup.objects.select_related("target")
    if control_plane:
        return backups.filter(volume_id=CONTROL_PLANE)
    backups = backups.exclude(volume_id=CONTROL_PLANE)
    return backups.filter(volume_name=printable(volume)) if volume else backups


@router.get("/backups/{int:id}", response=BackupOut)
@allow(Audience.VIEWER)
def get_backup(request: HttpRequest, id: int) -> Backup:
    return get_object_or_404(Backup, pk=id)


@router.get("/backups/{int:id}/tar")
@allow(Audience.ADMINISTRATOR)
def export_tar(request: HttpRequest, id: int, path: str = "") -> StreamingHttpResponse:
    return tar_response(get_object_or_404(Backup, pk=id), path, user_of(request))


@router.post("/imports", response=JobOut, openapi_extra=_TAR_BODY)
@allow(Audience.ADMINISTRATOR)
def import_tar(request: HttpRequest, volume: str, path: str = "", skip_bad: bool = False) -> Job:
    """The body is the tar itself."""
    upload = importing.stash(volume_named(volume), request)
    arguments = importing.ImportTar(volume, upload, path, skip_bad)
    return submit(job_kinds.import_tar, arguments, user_of(request))


@router.get("/backup-targets", response=list[TargetOut])
@allow(Audience.VIEWER)
@paginate
def list_targets(request: HttpRequest) -> QuerySet[Target]:
    default_target()
    return Target.objects.all()


@router.post("/backup-targets", response=TargetOut)
@allow(Audience.ADMINISTRATOR)
def add_target(request: HttpRequest, body: NewTarget) -> Target:
    target = Target(**body.model_dump(include=set(TargetSettings.model_fields)))
    changes.add_target(target, user_of(request), body.secret, body.encrypt, body.key)
    return target


@router.put("/backup-targets/{int:id}", response=TargetOut)
@allow(Audience.ADMINISTRATOR)
def change_target(request: HttpRequest, id: int, body: TargetIn) -> Target:
    """What is left out stays as it is."""
    target = get_object_or_404(Target, pk=id)
    for name, value in body.model_dump(exclude_unset=True, exclude={"secret"}).items():
        setattr(target, name, value)
    changes.change_target(target, user_of(request), body.secret)
    return target


@router.delete("/backup-targets/{int:id}", response={204: None})
@allow(Audience.ADMINISTRATOR)
def remove_target(request: HttpRequest, id: int) -> None:
    changes.remove_target(get_object_or_404(Target, pk=id), user_of(request))


@router.get("/backup-targets/{int:id}/key", response=KeyOut)
@allow(Audience.ADMINISTRATOR)
def get_key(request: HttpRequest, id: int) -> KeyOut:
    return KeyOut(key=changes.reveal_key(get_object_or_404(Target, pk=id), user_of(request)))
