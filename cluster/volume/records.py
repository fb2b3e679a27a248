"""Every change to a volume is one of these records."""

from collections.abc import Iterator

from cluster.volume.acl import Acl
from cluster.volume.ids import NO_VERSION, Fid, StoreId
from cluster.volume.objects import EMPTY, Content, Kind, Object, Place, Value
from cluster.volume.reads import Read


class Seen(Value, frozen=True):
    """An object as a record's writer saw it. The rules judge the record against this."""

    place: Place
    fid: Fid
    content: Content | None = None
    version: StoreId = NO_VERSION
    """The version of `content`, where the record depends on it."""
    mode: int = 0
    is_kept: bool = False
    """The writer had moved it to another name, so taking its place must not end it."""

    @staticmethod
    def of(obj: Object, place: Place) -> "Seen":
        if obj.kind is Kind.FILE:
            return Seen(place, obj.fid, obj.content, obj.content_version, obj.mode)
        return Seen(place, obj.fid)


class Origin(Value, frozen=True):
    """What the admitting server knows about a record."""

    user: str
    device: str
    admitted_ns: int = 0


class Change(Value, frozen=True):
    id: StoreId
    time_ns: int


class Create(Change, frozen=True, tag=1):
    """Makes an object of any kind. A file arrives whole, with its content."""

    place: Place
    fid: Fid
    kind: Kind
    mode: int
    uid: int = 0
    gid: int = 0
    content: Content = EMPTY
    mtime_ns: int | None = None
    atime_ns: int | None = None
    replaces: Seen | None = None
    """The file that the writer had just moved or removed from `place`."""
    target: bytes = b""
    rdev: int = 0
    xattrs: tuple[tuple[bytes, bytes], ...] = ()
    beside: tuple[Content, ...] = ()
    """See `Store.beside`."""


class Store(Change, frozen=True, tag=2):
    seen: Seen
    content: Content
    mtime_ns: int
    beside: tuple[Content, ...] = ()
    """For a database, its journals as the writer had them; for a journal, its database."""


class SetAttributes(Change, frozen=True, tag=3):
    seen: Seen
    mode: int | None = None
    mtime_ns: int | None = None
    atime_ns: int | None = None
    uid: int | None = None
    gid: int | None = None
    xattrs: tuple[tuple[bytes, bytes | None], ...] = ()
    """None removes the attribute."""


class Link(Change, frozen=True, tag=4):
    seen: Seen
    to: Place


class Remove(Change, frozen=True, tag=5):
    seen: Seen


class Rename(Change, frozen=True, tag=6):
    seen: Seen
    to: Place
    replaces: Seen | None = None
    """What the writer had at `to`, or had just moved or removed from there."""


class Exchange(Change, frozen=True, tag=7):
    seen: Seen
    other: Seen


class SetAcl(Change, frozen=True, tag=8):
    """Sets some lines of a directory's list, so that changes for different people both apply."""

    seen: Seen
    grants: Acl
    clear: bool = False


class Repair(Change, frozen=True, tag=9):
    """Settles the conflict at a place. Versions that it does not name stay in conflict."""

    seen: Seen
    """The version to keep under the name."""
    content: Content | None = None
    """For a file, what it is to hold: its own bytes, or a merge."""
    drops: tuple[Seen, ...] = ()
    aside: tuple[tuple[Seen, bytes], ...] = ()
    """Versions to keep under other names in the same directory."""


class TakeSnapshot(Change, frozen=True, tag=10):
    name: str


class DropSnapshot(Change, frozen=True, tag=11):
    name: str


class Expire(Change, frozen=True, tag=12):
    """Lets go of old rows. Expiry is a record so that all replicas agree on it."""

    keys: tuple[bytes, ...]
    history_before_ns: int
    traces_before_ns: int


TreeRecord = Create | Store | SetAttributes | Link | Remove | Rename | Exchange | SetAcl | Repair


class Transaction(Change, frozen=True, tag=13):
    """Writes that apply together, and are admitted only while all that was read still holds."""

    reads: tuple[Read, ...]
    """As things were before the first of the writes."""
    writes: tuple[TreeRecord, ...]
    """Each has a store id of its own, to name the versions that it makes."""


class Term(Value, frozen=True, order=True):
    """One server's time as a volume's certifier."""

    number: int = 0
    server: str = ""


class Proposal(Value, frozen=True):
    transaction: Transaction
    origin: Origin
    servers: tuple[str, ...]
    """Those that have proposed it, and so may have applied it."""


class Ballot(Change, frozen=True, tag=14):
    """What a certifier is about to do or say. Within a term, store ids give their order."""

    term: Term
    vsg: tuple[str, ...]
    proposal: Proposal | None = None
    rejects: StoreId = NO_VERSION


Housekeeping = TakeSnapshot | DropSnapshot | Expire
ClientRecord = TreeRecord | Transaction
Record = ClientRecord | Housekeeping | Ballot


def writes_of(record: Record) -> tuple[TreeRecord, ...]:
    """The changes to the tree that a record carries."""
    if isinstance(record, Transaction):
        return record.writes
    return (record,) if isinstance(record, TreeRecord) else ()


def carried_content(record: Record) -> list[Content]:
    """All the bytes that must be wherever a record of any kind is."""
    if isinstance(record, Ballot) and record.proposal:
        record = record.proposal.transaction
    return [content for content in map(new_content, writes_of(record)) if content.size]


def new_content(record: Record) -> Content:
    """The bytes that a server needs to admit a plain record. See `carried_content`."""
    if isinstance(record, Create | Store | Repair):
        return record.content or EMPTY
    return EMPTY


def sightings(record: Record) -> Iterator[Seen]:
    """The objects that a record builds on."""
    if not isinstance(record, TreeRecord):
        return
    if not isinstance(record, Create):
        yield record.seen
    if isinstance(record, Create | Rename) and record.replaces:
        yield record.replaces
    elif isinstance(record, Exchange):
        yield record.other
    elif isinstance(record, Repair):
        yield from record.drops
        yield from (seen for seen, _ in record.aside)


def destinations(record: Record) -> Iterator[Place]:
    """The names that a record gives."""
    if isinstance(record, Create):
        yield record.place
    elif isinstance(record, Link | Rename):
        yield record.to
    elif isinstance(record, Repair):
        yield from (Place(record.seen.place.directory, name) for _, name in record.aside)
