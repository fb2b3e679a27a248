"""What a volume's state is made of."""

from enum import IntEnum

from msgspec import Struct

from cluster.volume.acl import Acl
from cluster.volume.ids import NO_VERSION, ROOT, Fid, StoreId


class Value(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """Encoded by position, so a later release may only append fields, with defaults."""


class Kind(IntEnum):
    FILE = 0
    DIRECTORY = 1
    SYMLINK = 2
    MOUNT_POINT = 3
    FIFO = 4
    SOCKET = 5
    CHARACTER_DEVICE = 6
    BLOCK_DEVICE = 7


class Content(Value, frozen=True):
    """A file's bytes: the root of a tree of chunks. Equal bytes give equal values."""

    size: int = 0
    root: bytes = b""
    depth: int = 0


EMPTY = Content()


def is_veiled(content: Content) -> bool:
    """Whether this is only a size, as shown to a user who may not read the file."""
    return 0 < content.size < 1 << 63 and content == Content(content.size)


class Place(Value, frozen=True):
    """A name in a directory."""

    directory: Fid
    name: bytes


TOP = Place(ROOT, b"")
"""Where the root directory is, as it has no name."""


class Author(Value, frozen=True):
    user: str = ""
    device: str = ""
    time_ns: int = 0


class Object(Value, frozen=True):
    fid: Fid
    kind: Kind
    mode: int
    uid: int
    gid: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    author: Author
    """Who made the object or last stored its content."""
    version: StoreId
    """The last record that changed anything here, a directory's entries included."""
    links: tuple[Place, ...] = ()
    content: Content = EMPTY
    content_version: StoreId = NO_VERSION
    acl: Acl = ()
    subdirectories: int = 0
    target: bytes = b""
    """A symlink's text, or a mount point's volume id in decimal."""
    rdev: int = 0
    xattrs: tuple[tuple[bytes, bytes], ...] = ()


def root_directory(acl: Acl) -> Object:
    return Object(ROOT, Kind.DIRECTORY, 0o777, 0, 0, 0, 0, 0, Author(), NO_VERSION, (TOP,), acl=acl)


class ConflictKind(IntEnum):
    CONTENT = 1
    """Two edits of one file."""
    NAME = 2
    """Two different objects under one name."""
    REMOVE = 3
    """Data that lives although someone removed it, or its directory."""
    MOVE = 4
    """A move that could not be made."""
    STALE = 5
    """Written by a transaction whose input proved to have been changed before it."""


class Rival(Value, frozen=True):
    """An object that shares a name with its holder, and shows only to the devices that wrote it."""

    fid: Fid
    devices: tuple[str, ...]
    known_as: Fid
    """The fid under which those devices see it. An edit made in place keeps the file's own fid,
    so that a program with the file open notices nothing."""


class Conflict(Value, frozen=True):
    """CONTENT and NAME have rivals. The other kinds only report."""

    kind: ConflictKind
    by: Author
    """Whose change did not fit."""
    rivals: tuple[Rival, ...] = ()
    base: Content | None = None
    stand_in: Rival | None = None
    """The rival that became the holder when `by` took the holder away, perhaps to save anew."""


class Entry(Value, frozen=True):
    fid: Fid
    version: StoreId
    conflict: Conflict | None = None

    @property
    def rivals(self) -> tuple[Rival, ...]:
        return self.conflict.rivals if self.conflict else ()

    @property
    def contenders(self) -> list[Fid]:
        return [self.fid, *(rival.fid for rival in self.rivals)]

    def side_of(self, device: str) -> Fid:
        """The contender that a device sees."""
        return next((rival.fid for rival in self.rivals if device in rival.devices), self.fid)


class Detour(Value, frozen=True):
    """A move of a file that was not made, because someone else had moved it first."""

    device: str
    source: Place
    to: Place
    replaces: tuple[Fid, Content | None, StoreId] | None = None
    """What the device had at `to`."""


class Trace(Value, frozen=True):
    """What became of a fid, kept for laptops that have not heard yet."""

    time_ns: int = 0
    remains: Object | None = None
    """The tombstone: the object as it was, at its last place."""
    hollow: bool = False
    """The content of `remains` has expired."""
    alias: Fid | None = None
    """The object into which this one was merged."""
    heir: Fid | None = None
    """The file that an editor saved in this one's stead."""
    moved_from: Place | None = None
    moved_by: str = ""
    """The device that last moved or removed it. Empty if several did the same."""
    spared_from: bytes = b""
    """The writer whose removal of this directory was declined."""
    moved_in: StoreId = NO_VERSION
    detours: tuple[Detour, ...] = ()
    """The last of each device."""
    edited_there: StoreId = NO_VERSION
    """The last edit by another device that knew the name to which it was moved."""


class Past(Value, frozen=True):
    """An earlier version: what was at a place until `by` replaced or removed it."""

    place: Place
    object: Object
    by: Author
    removed: bool
    admitted_ns: int


class Snapshot(Value, frozen=True):
    name: str
    generation: int
    time_ns: int
    seal: bytes
    """The state's digest when it was taken. It changes if resolution puts a record before it."""
