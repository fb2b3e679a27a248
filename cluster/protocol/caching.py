"""How a client reads a volume's names and objects, and keeps its copy of them current.

A **stamp** is a digest of a replica's state. Each replica remembers the stamps through which it
has passed, so a stamp from one replica usually serves at another, and one from before a rollback
serves nowhere. A callback is a promise, on one connection, to send `BREAK` once when the volume
next changes.

Everything is given as the calling device sees it (`cluster.volume.view`), less what its user may
not see: without `l` a directory has no entries and links in it have no name, and without `r` a
file's content has only its size.
"""

from enum import IntEnum
from types import NoneType

from cluster.protocol.configuration import Atlas
from cluster.volume.ids import NO_VERSION, Fid, StoreId
from cluster.volume.objects import Object, Past, Place, Snapshot, Value
from cluster.volume.view import Binding, ConflictView
from rpc2 import Procedure

STAMP_BYTES = 12
MAX_PAGE_ROWS = 1000
"""Of any list in a request or a reply here."""
MAX_GLIMPSES = 32


class Position(Value, frozen=True):
    """The state from which a reply was read."""

    stamp: bytes
    tick: int
    """Rises with every change of this replica. It orders the replies on one connection."""
    clock: int
    """The replica's Lamport clock."""


class Standing(IntEnum):
    CURRENT = 0
    """The stamp is the replica's own, and a callback is granted."""
    STALE = 1
    UNAVAILABLE = 2


class Validate(Value, frozen=True):
    atlas_number: int
    stamps: tuple[tuple[int, bytes], ...] = ()
    """Volume ids, each with its stamp."""


class Validated(Value, frozen=True):
    standings: tuple[Standing, ...]
    atlas: Atlas | None = None
    """Present if the server has a newer one."""


VALIDATE = Procedure(1, "validate", Validate, Validated)


class ObjectNews(Value, frozen=True):
    fid: Fid
    object: Object | None = None
    alias: Fid | None = None
    """For an object that is gone because it was merged into another."""


class NameNews(Value, frozen=True):
    place: Place
    binding: Binding | None = None
    conflict: ConflictView | None = None
    """Present whenever the name is in conflict."""


class Changes(Value, frozen=True):
    """The present value of rows that changed. `position` is reached once no cursor is left."""

    position: Position
    objects: tuple[ObjectNews, ...] = ()
    names: tuple[NameNews, ...] = ()
    cursor: int = 0
    remaining: int = 0
    """About how many changed rows lie beyond the cursor."""
    unknown: bool = False
    """The replica never had one of the stamps, or has forgotten. The client must `INSPECT` all
    that it caches; it may then count `position` as reached. A callback is granted."""


class ListChanges(Value, frozen=True):
    volume: int
    since: bytes
    """Empty for a client that caches nothing yet."""
    cursor: int = 0
    glimpses: tuple[bytes, ...] = ()
    """Later stamps from which the client took some rows, on earlier connections."""
    limit: int = MAX_PAGE_ROWS


LIST_CHANGES = Procedure(2, "list_changes", ListChanges, Changes)
"""The last page grants a callback."""


class Break(Value, frozen=True):
    volume: int | None
    """None says that there is a new atlas."""
    urgent: bool = False
    """A writer waits: reply only once the changes were fetched and the kernel was told."""


BREAK = Procedure(3, "break", Break, NoneType)
"""From server to client."""


class Watch(Value, frozen=True):
    volume: int
    directories: tuple[Fid, ...] | None
    """Added to those watched so far. None goes back to watching the whole volume."""
    complete: bool = True
    """The narrowing takes effect with the last page of directories."""


WATCH = Procedure(4, "watch", Watch, NoneType)
"""Trades the volume callback on this connection for object callbacks.

Breaks and change lists then cover only these directories, any that the client lists later, the
names and objects in them, and conflicts.
"""


class ListDirectory(Value, frozen=True):
    volume: int
    directory: Fid
    after: bytes = b""
    snapshot: str = ""


class Listing(Value, frozen=True):
    position: Position
    directory: Object
    entries: tuple[tuple[bytes, Binding], ...] = ()
    """In order of name. To save bytes, an object whose only link is this name has no `links`."""
    more: bool = False


class ListDirectories(Value, frozen=True):
    volume: int
    directories: tuple[Fid, ...]


LIST_DIRECTORY = Procedure(5, "list_directory", ListDirectory, Listing)
"""Refused as GONE or BEHIND. Without `l`, gives the directory and no entries."""

LIST_DIRECTORIES = Procedure(6, "list_directories", ListDirectories, tuple[Listing | None, ...])
"""First pages for as many of the directories as fit one page, at least one. None if refused."""


class ObjectProbe(Value, frozen=True):
    fid: Fid
    fingerprint: bytes
    version: StoreId = NO_VERSION
    listing: bytes = b""
    """For a directory whose entries are cached, their `listing_fingerprint`."""


class NameProbe(Value, frozen=True):
    place: Place
    version: StoreId = NO_VERSION


class Inspect(Value, frozen=True):
    volume: int
    objects: tuple[ObjectProbe, ...] = ()
    names: tuple[NameProbe, ...] = ()


class Inspected(Value, frozen=True):
    position: Position
    objects: tuple[ObjectNews, ...] = ()
    """Only those that differ."""
    names: tuple[NameNews, ...] = ()
    listings: tuple[Fid, ...] = ()
    """Live directories whose entries differ, whether or not the replica is behind on them."""
    behind_objects: tuple[Fid, ...] = ()
    """The replica has not applied the probe's version, so it says nothing else about these."""
    behind_names: tuple[Place, ...] = ()


INSPECT = Procedure(7, "inspect", Inspect, Inspected)
"""Per-object validation."""


class ListConflicts(Value, frozen=True):
    volume: int
    after: Place | None = None


class ConflictPage(Value, frozen=True):
    position: Position
    conflicts: tuple[ConflictView, ...] = ()
    next: Place | None = None


LIST_CONFLICTS = Procedure(8, "list_conflicts", ListConflicts, ConflictPage)


class ListHistory(Value, frozen=True):
    volume: int
    place: Place
    """An empty name stands for all names. The directory may have been removed."""
    cursor: bytes = b""


class HistoryPage(Value, frozen=True):
    versions: tuple[Past, ...] = ()
    """By name, then oldest first."""
    cursor: bytes = b""


LIST_HISTORY = Procedure(9, "list_history", ListHistory, HistoryPage)


class OfVolume(Value, frozen=True):
    volume: int


LIST_SNAPSHOTS = Procedure(10, "list_snapshots", OfVolume, tuple[Snapshot, ...])


class Probed(Value, frozen=True):
    stamp: bytes
    used_bytes: int
    free_bytes: int
    """What the quota and the server's disk still allow."""


PROBE = Procedure(11, "probe", OfVolume, Probed)

RESOLVE = Procedure(12, "resolve", OfVolume, Probed)
"""Exchanges entries with every reachable peer, and replies when that is done."""
