"""Finding conflicts. They are part of their volumes, so the servers are asked each time."""

from dataclasses import dataclass
from datetime import datetime
from hashlib import blake2b

from django.db.models import QuerySet
from django.urls import reverse
from msgspec import msgpack

from cluster.commands import printable
from cluster.volume import acl
from cluster.volume.objects import ConflictKind, Content, Kind, Object
from cluster.volume.records import Seen
from cluster.volume.view import ConflictView
from webadmin.files.browsing import kind_name, moment
from webadmin.files.link import Missing, VolumeLink
from webadmin.files.rights import Rights, require
from webadmin.files.sessions import Sessions, Unavailable
from webadmin.inventory.models import Volume

_SUMMARIES = {
    ConflictKind.CONTENT: "Edited in two places",
    ConflictKind.NAME: "Different things under one name",
    ConflictKind.REMOVE: "Removed in one place and changed in another, so it was kept",
    ConflictKind.MOVE: "A move could not be made",
    ConflictKind.STALE: "A transaction used something that had been changed elsewhere",
}


@dataclass(frozen=True)
class Side:
    number: int
    """From 1, in the order in which the servers took them."""
    object: Object

    @property
    def kind(self) -> str:
        return kind_name(self.object)

    @property
    def user(self) -> str:
        return self.object.author.user

    @property
    def device(self) -> str:
        return self.object.author.device

    @property
    def time(self) -> datetime:
        return moment(self.object.author.time_ns)

    @property
    def size_bytes(self) -> int | None:
        return self.object.content.size if self.object.kind is Kind.FILE else None


@dataclass(frozen=True)
class Conflict:
    volume: Volume
    view: ConflictView
    rights: int
    """Those of the person who asked, in its directory."""

    def get_absolute_url(self) -> str:
        return reverse("conflicts:detail", args=[self.volume.name, self.id])

    @property
    def id(self) -> str:
        return self.view.id

    @property
    def path(self) -> str:
        return printable(b"/" + self.view.path)

    @property
    def kind(self) -> str:
        return self.view.kind.name.lower()

    @property
    def summary(self) -> str:
        return _SUMMARIES[self.view.kind]

    @property
    def time(self) -> datetime:
        return moment(self.view.by.time_ns)

    @property
    def versions(self) -> list[Side]:
        return [Side(number, obj) for number, obj in enumerate(self.view.versions, 1)]

    @property
    def seen(self) -> str:
        """Changes whenever a version does, so that nobody drops what they have not seen."""
        marks = [(obj.fid, Seen.of(obj, self.view.place).version) for obj in self.view.versions]
        return blake2b(msgpack.encode(marks), digest_size=8).hexdigest()

    @property
    def may_read(self) -> bool:
        return bool(self.rights & acl.READ)

    @property
    def may_settle(self) -> bool:
        return self.may_read and bool(self.rights & acl.WRITE)

    def require(self, needed: int) -> None:
        require(self.rights, needed, self.path.rpartition("/")[0] or "/")

    def content(self, number: int) -> Content:
        """Of a version, or for 0 of their common base."""
        self.require(acl.READ)
        files = {s.number: s.object.content for s in self.versions if s.object.kind is Kind.FILE}
        if (content := files.get(number) if number else self.view.base) is None:
            raise Missing(f"{self.path} has no such version.")
        return content


@dataclass(frozen=True)
class Inbox:
    conflicts: list[Conflict]
    unavailable: list[str]
    """The volumes that could not be asked."""


def gather(rights: Rights, volumes: QuerySet[Volume]) -> Inbox:
    inbox = Inbox([], [])
    with Sessions() as sessions:
        for volume in volumes.filter(awaits_restore=False).prefetch_related("vsg__seats__server"):
            try:
                if (link := VolumeLink(sessions, volume)).status.conflicts:
                    inbox.conflicts.extend(conflicts_in(link, rights))
            except Unavailable:
                inbox.unavailable.append(volume.name)
    return inbox


def conflicts_in(link: VolumeLink, rights: Rights) -> list[Conflict]:
    """As on a laptop, those in the directories that the person may list."""
    views = sorted(link.conflicts(), key=lambda view: view.path)
    directories = link.objects(list({view.place.directory for view in views}))
    held = {fid: rights.under(directory.acl) for fid, directory in directories.items()}
    found = (Conflict(link.volume, view, held.get(view.place.directory, 0)) for view in views)
    return [conflict for conflict in found if conflict.rights & acl.LOOKUP]


def find(link: VolumeLink, rights: Rights, id: str) -> Conflict:
    for conflict in conflicts_in(link, rights):
        if conflict.id == id:
            return conflict
    raise Missing("There is no such conflict. It may have been settled just now.")
