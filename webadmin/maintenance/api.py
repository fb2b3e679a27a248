from datetime import datetime
from typing import Any

from django.http import HttpRequest
from django.shortcuts import get_object_or_404
from ninja import Field, Schema
from ninja.pagination import paginate

from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Input, Router
from webadmin.maintenance import scheduling
from webadmin.maintenance.scheduling import Schedule, job_tasks

router = Router(tags=["schedules"])


class ScheduleIn(Input):
    name: str
    kind: str
    arguments: dict[str, Any] = {}
    cron: str
    enabled: bool = True


class ScheduleOut(Schema):
    id: int = Field(alias="task.pk")
    name: str = Field(alias="task.name")
    kind: str
    arguments: dict[str, Any]
    cron: str
    enabled: bool = Field(alias="task.enabled")
    next_at: datetime | None


@router.get("/schedules", response=list[ScheduleOut])
@allow(Audience.VIEWER)
@paginate
def list_schedules(request: HttpRequest) -> list[Schedule]:
    return list(map(Schedule, job_tasks()))


@router.post("/schedules", response=ScheduleOut)
@allow(Audience.OPERATOR)
def add_schedule(request: HttpRequest, body: ScheduleIn) -> Schedule:
    """`cron` has five fields, in UTC."""
    return scheduling.save(None, user_of(request), **body.model_dump())


@router.put("/schedules/{int:id}", response=ScheduleOut)
@allow(Audience.OPERATOR)
def change_schedule(request: HttpRequest, id: int, body: ScheduleIn) -> Schedule:
    task = get_object_or_404(job_tasks(), pk=id)
    return scheduling.save(task, user_of(request), **body.model_dump())


@router.delete("/schedules/{int:id}", response={204: None})
@allow(Audience.OPERATOR)
def delete_schedule(request: HttpRequest, id: int) -> None:
    scheduling.delete(get_object_or_404(job_tasks(), pk=id), user_of(request))
