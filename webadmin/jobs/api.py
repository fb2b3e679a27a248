from datetime import datetime
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest
from django.shortcuts import get_object_or_404
from ninja import Schema
from ninja.errors import HttpError
from ninja.pagination import paginate
from pydantic import BaseModel, ConfigDict

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Router, require
from webadmin.jobs import lifecycle
from webadmin.jobs.kinds import kind_named
from webadmin.jobs.models import Job, LogLine, State

router = Router(tags=["jobs"])


class JobIn(BaseModel):
    """The kind's own arguments stand beside `kind`."""

    model_config = ConfigDict(extra="allow")
    kind: str


class JobOut(Schema):
    id: int
    kind: str
    title: str
    state: State
    arguments: dict[str, Any]
    percent: int | None
    attempt: int
    worker: str
    result: Any
    error: str
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class LogLineOut(Schema):
    at: datetime
    level: str
    message: str


@router.get("/jobs", response=list[JobOut])
@allow(Audience.VIEWER)
@paginate
def list_jobs(request: HttpRequest, state: State | None = None) -> QuerySet[Job]:
    return Job.objects.filter(state=state) if state else Job.objects.all()


@router.post("/jobs", response=JobOut)
@allow(Audience.OPERATOR)
def start_job(request: HttpRequest, body: JobIn) -> Job:
    kind = kind_named(body.kind)
    require(kind.audience, user_of(request))
    return lifecycle.submit(kind, kind.parse(body.model_extra or {}), user_of(request))


@router.get("/jobs/{int:id}", response=JobOut)
@allow(Audience.VIEWER)
def get_job(request: HttpRequest, id: int) -> Job:
    return get_object_or_404(Job, pk=id)


@router.get("/jobs/{int:id}/log", response=list[LogLineOut])
@allow(Audience.VIEWER)
@paginate
def get_job_log(request: HttpRequest, id: int) -> QuerySet[LogLine]:
    return get_object_or_404(Job, pk=id).log.all()


@router.post("/jobs/{int:id}/cancel", response=JobOut)
@allow(Audience.OPERATOR)
def cancel_job(request: HttpRequest, id: int) -> Job:
    job = _managed(request, id)
    lifecycle.cancel(job, user_of(request))
    return job


@router.post("/jobs/{int:id}/retry", response=JobOut)
@allow(Audience.OPERATOR)
def retry_job(request: HttpRequest, id: int) -> Job:
    job = _managed(request, id)
    lifecycle.retry(job, user_of(request))
    return job


def _managed(request: HttpRequest, id: int) -> Job:
    job = get_object_or_404(Job, pk=id)
    if not lifecycle.may_manage(job, user_of(request)):
        raise HttpError(403, "Your role does not cover this kind of job.")
    return job
