"""A volume's tree, now or in a snapshot, as one person may see it."""

from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice

from django.core.exceptions import ValidationError

from cluster.commands import printable
from cluster.volume import acl
from cluster.volume.ids import ROOT
from cluster.volume.objects import TOP, Content, Kind, Object, Past, Place
from cluster.volume.records import Seen, SetAcl
from webadmin.accounts.principals import require_principal
from webadmin.audit.log import audit
from webadmin.core.editing import blaming
from webadmin.files import paths
from webadmin.files.link import Missing, VolumeLink
from webadmin.files.rights import Rights, require

ENTRIES_PER_PAGE = 200
MAX_VERSIONS_LISTED = 1000


def moment(time_ns: int) -> datetime:
    return datetime.fromtimestamp(time_ns // 10**9, UTC)


def kind_name(obj: Object) -> str:
    return obj.kind.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Node:
    names: paths.Names
    place: Place
    object: Object

    @property
    def name(self) -> str:
        return printable(self.place.name)

    @property
    def path(self) -> bytes:
        return paths.joined(self.names)

    @property
    def kind(self) -> str:
        return kind_name(self.object)

    @property
    def size_bytes(self) -> int | None:
        return self.object.content.size if self.object.kind is Kind.FILE else None

    @property
    def modified_at(self) -> datetime:
        return moment(self.object.mtime_ns)


@dataclass(frozen=True)
class Version:
    """What was at a path until somebody replaced or removed it."""

    node: Node
    past: Past

    @property
    def id(self) -> str:
        """Not the content's hash, which only those who may read it should learn."""
        return (self.past.object.fid + self.past.object.content_version).hex()

    @property
    def ended_at(self) -> datetime:
        return moment(self.past.admitted_ns)


class Browser:
    def __init__(self, link: VolumeLink, rights: Rights, snapshot: str = "") -> None:
        self.link = link
        self._rights = rights
        self._snapshot = snapshot

    def find(self, names: paths.Names) -> Node:
        """Needs the right to list every directory above."""
        top = self.link.listing(ROOT, b"\xff" * 256, self._snapshot).directory
        node = Node((), TOP, top)
        for name in names:
            self._require(node, acl.LOOKUP)
            place = Place(node.object.fid, name)
            if (obj := self.link.lookup(place, self._snapshot)) is None:
                raise Missing(f"There is no {paths.shown(names)} in {self.link.volume}.")
            node = Node((*node.names, name), place, obj)
        return node

    def rights_in(self, directory: Node) -> int:
        """In a snapshot, a right that has since been taken away is gone there too."""
        held, fid = self._rights.under(directory.object.acl), directory.object.fid
        if self._snapshot and (today := self.link.objects([fid]).get(fid)):
            held &= self._rights.under(today.acl)
        return held

    def entries(self, directory: Node, after: bytes = b"") -> tuple[list[Node], bool]:
        """One page, and whether there are more."""
        self._require(directory, acl.LOOKUP)
        fid = directory.object.fid
        listing = self.link.listing(fid, after, self._snapshot)
        nodes = [
            Node((*directory.names, name), Place(fid, name), binding.object)
            for name, binding in listing.entries[:ENTRIES_PER_PAGE]
        ]
        return nodes, listing.more or len(listing.entries) > len(nodes)

    def history(self, directory: Node, name: bytes = b"") -> list[Version]:
        """Of one name, or of all. The newest first."""
        self._require(directory, acl.LOOKUP)
        pasts = islice(self.link.history(Place(directory.object.fid, name)), MAX_VERSIONS_LISTED)
        versions = [
            Version(Node((*directory.names, past.place.name), past.place, past.object), past)
            for past in pasts
        ]
        return sorted(versions, key=lambda version: version.past.admitted_ns)[::-1]

    def content(self, names: paths.Names, version: str = "") -> Content:
        """Of a file, or of the version with that id in its history."""
        directory = self.find(names[:-1])
        self._require(directory, acl.LOOKUP | acl.READ)
        if version and names:
            pasts = self.history(directory, names[-1])
            found = next((each.node for each in pasts if each.id == version), None)
        else:
            found = self.find(names)
        if found is None or found.object.kind is not Kind.FILE:
            raise Missing(f"There is no such file as {paths.shown(names)}.")
        return found.object.content

    def grant(self, directory: Node, grant: acl.Grant) -> None:
        """Sets one line of the ACL. A grant of no rights removes it."""
        self._require(directory, acl.ADMINISTER)
        if grant.rights:
            with blaming("who"):
                require_principal(grant.who)
        elif not any(_is_same_line(line, grant) for line in directory.object.acl):
            raise ValidationError({"rights": "Choose at least one right."})
        record = SetAcl(*self.link.change(), Seen.of(directory.object, directory.place), (grant,))
        self.link.submit([record], self._rights.user.username)
        label = f"{grant.who} (denied)" if grant.negative else grant.who
        old = sum(line.rights for line in directory.object.acl if _is_same_line(line, grant))
        audit(
            self._rights.user,
            "changed the ACL of",
            f"{self.link.volume}:{paths.shown(directory.names)}",
            before={label: acl.format_rights(old)},
            after={label: acl.format_rights(grant.rights)},
        )

    def directory(self, names: paths.Names) -> Node:
        node = self.find(names)
        _require_directory(node)
        return node

    def _require(self, directory: Node, needed: int) -> None:
        _require_directory(directory)
        require(self.rights_in(directory), needed, paths.shown(directory.names))


def _require_directory(node: Node) -> None:
    if node.object.kind is not Kind.DIRECTORY:
        raise Missing(f"{paths.shown(node.names)} is not a directory.")


def _is_same_line(line: acl.Grant, other: acl.Grant) -> bool:
    return (line.who, line.negative) == (other.who, other.negative)
