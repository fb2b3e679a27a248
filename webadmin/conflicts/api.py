from datetime import datetime
from typing import Annotated
from urllib.parse import quote

from django.conf import settings
from django.core.exceptions import ValidationError
from django.http import HttpRequest, HttpResponseBase
from ninja import Schema
from pydantic import Field

from webadmin.conflicts import inbox, settling
from webadmin.conflicts.views import send_version
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Input, Router, Text
from webadmin.core.names import page_subject
from webadmin.files.link import VolumeLink
from webadmin.files.rights import Rights
from webadmin.files.sessions import Sessions
from webadmin.inventory.models import Volume

router = Router(tags=["conflicts"])


class SideOut(Schema):
    number: int
    kind: str
    user: str
    device: str
    time: datetime
    size_bytes: int | None


class ConflictOut(Schema):
    id: str
    volume: str
    kind: str
    path: str
    quoted_path: str
    seen: str
    versions: list[SideOut]

    @staticmethod
    def resolve_volume(conflict: inbox.Conflict) -> str:
        return conflict.volume.name

    @staticmethod
    def resolve_quoted_path(conflict: inbox.Conflict) -> str:
        return quote(b"/" + conflict.view.path)


class InboxOut(Schema):
    items: list[ConflictOut]
    count: int
    unavailable: list[str]


class DecisionIn(Input):
    volume: Text
    id: Text
    keep: Text
    seen: Text = ""
    text: Text | None = None


class DecisionsIn(Input):
    decisions: list[DecisionIn]


class FailureOut(Schema):
    volume: str
    id: str
    path: str
    cause: str


class OutcomeOut(Schema):
    settled: int
    failures: list[FailureOut]


@router.get("/conflicts", response=InboxOut)
@allow(Audience.USER)
def list_conflicts(
    request: HttpRequest,
    volume: Text = "",
    limit: Annotated[int, Field(ge=1, le=settings.NINJA_PAGINATION_MAX_LIMIT)] = 100,
    offset: Annotated[int, Field(ge=0)] = 0,
) -> dict[str, object]:
    """Those that the ACLs let you list. `unavailable` names volumes that could not be asked."""
    volumes = Volume.objects.filter(name=volume) if volume else Volume.objects.all()
    found = inbox.gather(Rights(user_of(request)), volumes)
    items = found.conflicts[offset : offset + limit]
    return {"items": items, "count": len(found.conflicts), "unavailable": found.unavailable}


@router.post("/conflicts/settle", response=OutcomeOut)
@allow(Audience.USER)
def settle_conflicts(request: HttpRequest, body: DecisionsIn) -> settling.Outcome:
    """`keep` is first, last, a version's number, both, merge, or text (with `text`)."""
    if any((each.keep == settling.TEXT) == (each.text is None) for each in body.decisions):
        raise ValidationError({"text": "Give it when `keep` is text, and only then."})
    decisions = [settling.Decision(**each.model_dump(exclude_none=True)) for each in body.decisions]
    return settling.settle(Rights(user_of(request)), decisions)


@router.get("/conflicts/{name}/{id}", response=ConflictOut)
@allow(Audience.USER)
def get_conflict(request: HttpRequest, name: str, id: str) -> inbox.Conflict:
    volume = page_subject(Volume.objects.all(), name)
    with Sessions() as sessions:
        return inbox.find(VolumeLink(sessions, volume), Rights(user_of(request)), id)


@router.get("/conflicts/{name}/{id}/versions/{int:number}")
@allow(Audience.USER)
def read_version(request: HttpRequest, name: str, id: str, number: int) -> HttpResponseBase:
    """A version's bytes. Number 0 is their common base."""
    return send_version(request, name, id, number)
