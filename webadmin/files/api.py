"""`path`, `after` and `snapshot` are in the query. The first two are bytes, percent-encoded."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Self
from urllib.parse import quote

from django.core.exceptions import ValidationError
from django.http import HttpRequest, HttpResponseBase
from ninja import Schema
from ninja.pagination import paginate

from cluster.commands import printable
from cluster.volume import acl
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.api import Input, Router, Text
from webadmin.core.names import page_subject
from webadmin.files import paths
from webadmin.files.browsing import Browser, Node, Version, moment
from webadmin.files.link import VolumeLink
from webadmin.files.rights import Rights
from webadmin.files.sessions import Sessions
from webadmin.files.views import send_file
from webadmin.inventory.models import Volume

router = Router(tags=["files"])


class FileOut(Schema):
    name: str
    quoted_path: str
    kind: str
    size_bytes: int | None
    mode: int
    modified_at: datetime
    user: str
    device: str
    target: str

    @classmethod
    def of(cls, node: Node) -> Self:
        obj = node.object
        return cls(
            name=node.name,
            quoted_path=quote(node.path),
            kind=node.kind,
            size_bytes=node.size_bytes,
            mode=obj.mode,
            modified_at=node.modified_at,
            user=obj.author.user,
            device=obj.author.device,
            target=printable(obj.target),
        )


class ListingOut(Schema):
    items: list[FileOut]
    count: int
    next: str | None


class VersionOut(Schema):
    version: str
    file: FileOut
    removed: bool
    ended_at: datetime
    ended_by: str

    @classmethod
    def of(cls, version: Version) -> Self:
        return cls(
            version=version.id,
            file=FileOut.of(version.node),
            removed=version.past.removed,
            ended_at=version.ended_at,
            ended_by=version.past.by.user,
        )


class SnapshotOut(Schema):
    name: str
    taken_at: datetime


class AclLine(Input):
    who: Text
    rights: Text
    negative: bool = False


@router.get("/volumes/{name}/files", response=ListingOut)
@allow(Audience.USER)
def list_files(
    request: HttpRequest, name: str, path: str = "", snapshot: str = "", after: str = ""
) -> ListingOut:
    """`count` is of this page. While `next` is set, ask again with it as `after`."""
    with _browsing(request, name, snapshot) as browser:
        directory = browser.directory(paths.path_in(request))
        nodes, has_more = browser.entries(directory, paths.query_bytes(request, "after"))
    following = quote(nodes[-1].place.name) if has_more else None
    return ListingOut(items=list(map(FileOut.of, nodes)), count=len(nodes), next=following)


@router.get("/volumes/{name}/content")
@allow(Audience.USER)
def read_file(
    request: HttpRequest, name: str, path: str, snapshot: str = "", version: str = ""
) -> HttpResponseBase:
    """A file's bytes: now, in a snapshot, or of a version in its history."""
    return send_file(request, name)


@router.get("/volumes/{name}/history", response=list[VersionOut])
@allow(Audience.USER)
@paginate
def list_history(request: HttpRequest, name: str, path: str = "") -> list[VersionOut]:
    """What was replaced in a directory, or removed from it."""
    with _browsing(request, name) as browser:
        return list(map(VersionOut.of, browser.history(browser.directory(paths.path_in(request)))))


@router.get("/volumes/{name}/snapshots", response=list[SnapshotOut])
@allow(Audience.USER)
@paginate
def list_snapshots(request: HttpRequest, name: str) -> list[SnapshotOut]:
    with _browsing(request, name) as browser:
        taken = browser.link.snapshots()
    return [SnapshotOut(name=each.name, taken_at=moment(each.time_ns)) for each in taken]


@router.get("/volumes/{name}/acl", response=list[AclLine])
@allow(Audience.USER)
@paginate
def get_acl(request: HttpRequest, name: str, path: str = "") -> list[AclLine]:
    with _browsing(request, name) as browser:
        lines = browser.directory(paths.path_in(request)).object.acl
    return [
        AclLine(who=printable(g.who), rights=acl.format_rights(g.rights), negative=g.negative)
        for g in lines
    ]


@router.patch("/volumes/{name}/acl", response={204: None})
@allow(Audience.USER)
def set_acl_line(request: HttpRequest, name: str, body: AclLine, path: str = "") -> None:
    """`rights` is letters of rlidwka, `all`, or `none` to remove the line."""
    try:
        grant = acl.Grant(body.who, acl.parse_rights(body.rights), body.negative)
    except ValueError as error:
        raise ValidationError({"rights": f"{error}."}) from None
    with _browsing(request, name) as browser:
        browser.grant(browser.directory(paths.path_in(request)), grant)


@contextmanager
def _browsing(request: HttpRequest, name: str, snapshot: str = "") -> Iterator[Browser]:
    volume = page_subject(Volume.objects.all(), name)
    with Sessions() as sessions:
        yield Browser(VolumeLink(sessions, volume), Rights(user_of(request)), snapshot)
