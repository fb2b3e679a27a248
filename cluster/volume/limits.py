"""The limits of a volume, and the check that a record keeps to them."""

from msgspec import msgpack

from cluster.volume import acl
from cluster.volume.ids import ID_BYTES, ROOT
from cluster.volume.objects import EMPTY, TOP, Content, Kind, Place, is_veiled
from cluster.volume.reads import Read, ReadContent, ReadListing, ReadName, subject_of
from cluster.volume.records import (
    Create,
    DropSnapshot,
    Expire,
    Record,
    Repair,
    SetAcl,
    SetAttributes,
    Store,
    TakeSnapshot,
    Transaction,
    destinations,
    new_content,
    sightings,
)

MAX_NAME_BYTES = 255
MAX_TARGET_BYTES = 4095
MAX_FILE_BYTES = 1 << 40
MAX_CONTENT_DEPTH = 12
MAX_LINKS = 1024
MAX_XATTR_BYTES = 64 * 1024
"""Names and values of one object together."""
MAX_ACL_LINES = 64
MAX_PRINCIPAL_CHARACTERS = 150
MAX_REPAIR_VERSIONS = 256
MAX_EXPIRED_KEYS = 1000
MAX_TRANSACTION_READS = 50_000
MAX_TRANSACTION_WRITES = 10_000
MAX_TRANSACTION_BYTES = 3 * 1024 * 1024
"""Of the encoded record, which names content but does not hold it."""

RESERVED_NAME = b".codetta"
"""Taken, at the top of a volume, by the folder that shows conflicts and snapshots."""


class InvalidRecord(ValueError):
    """No well-behaved client makes such a record."""


def check_record(record: Record) -> None:
    _require(len(record.id) == ID_BYTES, "the store id has the wrong length")
    _check_times(record.time_ns)
    _check_content(new_content(record))
    for place in destinations(record):
        _check_place(place)
    for seen in sightings(record):
        _require(len(seen.fid) == ID_BYTES, "a fid has the wrong length")
        _require(len(seen.version) in (0, ID_BYTES), "a version has the wrong length")
        _check_numbers(seen.mode)
        if seen.content and not is_veiled(seen.content):
            _check_content(seen.content)
        if seen.fid == ROOT or seen.place == TOP:
            _require((seen.fid, seen.place) == (ROOT, TOP), "only a volume's root has no name")
            _require(isinstance(record, SetAttributes | SetAcl), "a volume's root stays in place")
        else:
            _check_place(seen.place)
    match record:
        case Create():
            _check_create(record)
        case Store():
            _check_times(record.mtime_ns)
            _check_beside(record.beside)
        case SetAttributes():
            _check_numbers(record.mode, record.uid, record.gid)
            _check_times(record.mtime_ns, record.atime_ns)
            check_xattrs(record.xattrs)
        case SetAcl():
            check_acl(record.grants)
        case Repair():
            named = len(record.drops) + len(record.aside)
            _require(named <= MAX_REPAIR_VERSIONS, "a repair names too many versions")
        case TakeSnapshot() | DropSnapshot():
            check_name(record.name.encode())
        case Expire():
            _require(len(record.keys) <= MAX_EXPIRED_KEYS, "too many rows expire at once")
            _check_times(record.history_before_ns, record.traces_before_ns)
        case Transaction():
            _check_transaction(record)


def check_name(name: bytes) -> None:
    _require(0 < len(name) <= MAX_NAME_BYTES, f"a name has 1 to {MAX_NAME_BYTES} bytes")
    if b"/" in name or b"\0" in name or name in (b".", b".."):
        raise InvalidRecord(f"{name!r} is no name: it may not hold '/' or NUL, or be '.' or '..'")


def check_xattrs(xattrs: tuple[tuple[bytes, bytes | None], ...]) -> None:
    for name, _ in xattrs:
        valid = name.startswith(b"user.") and b"\0" not in name and len(name) <= MAX_NAME_BYTES
        _require(valid, "only user.* attributes are kept")
    _require(xattr_bytes(xattrs) <= MAX_XATTR_BYTES, f"attributes exceed {MAX_XATTR_BYTES} bytes")


def xattr_bytes(xattrs: tuple[tuple[bytes, bytes | None], ...]) -> int:
    return sum(len(name) + len(value or b"") for name, value in xattrs)


def check_acl(grants: acl.Acl) -> None:
    _require(len(grants) <= MAX_ACL_LINES, f"an ACL has at most {MAX_ACL_LINES} lines")
    for grant in grants:
        _require(0 < len(grant.who) <= MAX_PRINCIPAL_CHARACTERS, "an ACL line names nobody")
        _require(0 <= grant.rights <= acl.ALL, "an ACL line has unknown rights")


def _check_create(record: Create) -> None:
    _require(len(record.fid) == ID_BYTES, "a fid has the wrong length")
    _require(record.kind is Kind.FILE or record.content == EMPTY, "only files have content")
    _require(
        len(record.target) <= MAX_TARGET_BYTES and b"\0" not in record.target,
        f"a link's target has at most {MAX_TARGET_BYTES} bytes and no NUL",
    )
    if record.kind is Kind.MOUNT_POINT:
        _require(record.target.isdigit() and len(record.target) < 19, "a mount point names no id")
    _check_numbers(record.mode, record.uid, record.gid, record.rdev)
    _check_times(record.mtime_ns, record.atime_ns)
    _check_beside(record.beside)
    check_xattrs(record.xattrs)


def _check_transaction(record: Transaction) -> None:
    for count, limit, things in (
        (len(record.reads), MAX_TRANSACTION_READS, "reads"),
        (len(record.writes), MAX_TRANSACTION_WRITES, "writes"),
        (len(msgpack.encode(record)), MAX_TRANSACTION_BYTES, "bytes of reads and writes"),
    ):
        _require(count <= limit, f"a transaction has at most {limit} {things} in one volume")
    ids = {record.id, *(write.id for write in record.writes)}
    _require(len(ids) == len(record.writes) + 1, "a transaction uses a store id twice")
    listed = [read.fid for read in record.reads if isinstance(read, ReadListing)]
    _require(len(set(listed)) == len(listed), "a transaction has two listings of one directory")
    for read in record.reads:
        _check_read(read)
    for write in record.writes:
        _require(not isinstance(write, Repair), "a transaction cannot settle a conflict")
        check_record(write)


def _check_read(read: Read) -> None:
    _require(len(subject_of(read)) == ID_BYTES, "a fid has the wrong length")
    if isinstance(read, ReadName):
        check_name(read.place.name)
        _require(read.fid is None or len(read.fid) == ID_BYTES, "a fid has the wrong length")
    elif isinstance(read, ReadContent):
        _require(len(read.version) in (0, ID_BYTES), "a version has the wrong length")


def _check_place(place: Place) -> None:
    _require(len(place.directory) == ID_BYTES, "a fid has the wrong length")
    check_name(place.name)
    _require(place.name != RESERVED_NAME or place.directory != ROOT, ".codetta is reserved")


def _check_content(content: Content) -> None:
    valid = content == EMPTY or (
        0 < content.size <= MAX_FILE_BYTES
        and len(content.root) == 32
        and 0 <= content.depth <= MAX_CONTENT_DEPTH
    )
    _require(valid, f"content is malformed or exceeds {MAX_FILE_BYTES} bytes")


def _check_beside(beside: tuple[Content, ...]) -> None:
    _require(len(beside) <= 3, "a file has at most three companions")
    for content in beside:
        _check_content(content)


def _check_numbers(mode: int | None, *others: int | None) -> None:
    _require(0 <= (mode or 0) <= 0o7777, "a mode is out of range")
    _require(all(0 <= (n or 0) < 1 << 32 for n in others), "an owner or device is out of range")


def _check_times(*times_ns: int | None) -> None:
    _require(all(-(1 << 63) <= (t or 0) < 1 << 63 for t in times_ns), "a time is out of range")


def _require(condition: bool, cause: str) -> None:
    if not condition:
        raise InvalidRecord(cause)
