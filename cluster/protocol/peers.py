"""Calls between the servers of a VSG. docs/replication.md says why they are safe."""

from enum import IntEnum

from cluster.protocol.caching import OfVolume
from cluster.protocol.configuration import Configuration
from cluster.volume.objects import Value
from cluster.volume.records import Origin, Record
from rpc2 import Procedure

EPOCH_BYTES = 8
CLOCK_BYTES = 8

Source = bytes
"""Who numbered an entry: a random epoch, then a server's name."""


class LogEntry(Value, frozen=True):
    """Records that one server admitted together."""

    clock: int
    source: Source
    number: int
    """Counts the entries of `source`, from 1."""
    rules: int
    origin: Origin
    records: tuple[Record, ...]

    @property
    def time(self) -> bytes:
        """The log time, which sorts as bytes."""
        return self.clock.to_bytes(CLOCK_BYTES) + self.source


class Mark(Value, frozen=True):
    """How far a replica has got with the entries of one source."""

    count: int = 0
    clock: int = 0
    """Of the last of them."""
    trimmed: int = 0
    records: int = 0
    """In all `count` entries."""


Vector = dict[Source, Mark]


class Phase(IntEnum):
    BLANK = 0
    """It has never held the volume, or was wiped."""
    FILLING = 1
    WHOLE = 2


class Summary(Value, frozen=True):
    """A replica's durable state."""

    phase: Phase
    configuration_number: int
    tick: int
    vector: Vector
    floor: bytes
    """The log time of the last entry trimmed. Nothing can be put at or before it."""
    digest: bytes
    damaged: bool = False
    rules: int = 1
    """The newest version of the rules that its server knows."""


class Push(Value, frozen=True):
    """Its stream's parts are lists of entries that the receiver lacks, in order of log time.

    The vectors in a push and its reply hold only the marks that changed since the previous one
    for this volume on this connection, so that their size does not grow as epochs add up.
    """

    volume: int
    summary: Summary
    fresh: bool
    """There is no previous push to build on."""
    eager: bool = False
    """The sender waits for whatever it lacks itself."""


PUSH = Procedure(60, "push", Push, Summary)

NEWER_CONFIGURATION = Procedure(61, "newer_configuration", int, tuple[Configuration, ...])
"""Takes the caller's number. A server that has a lower one calls back."""


class Shelf(IntEnum):
    ROWS = 0
    LOG = 1


class CopyRange(Value, frozen=True):
    """Asks for the rows after a key. The first range of the first shelf starts a transfer."""

    volume: int
    shelf: Shelf
    after: bytes
    until: bytes = b""
    """The last key of a page that the caller has already, if it has one."""
    check: bytes = b""
    """That page's hash."""


class CopiedRange(Value, frozen=True):
    same: bool = False
    """The caller's page is right."""
    rows: tuple[tuple[bytes, bytes], ...] = ()
    more: bool = True


COPY_RANGE = Procedure(62, "copy_range", CopyRange, CopiedRange)


class CopiedChanges(Value, frozen=True):
    rows: tuple[tuple[Shelf, bytes, bytes | None], ...]
    summary: Summary | None
    """Present once no change is left: the caller's copy is then exactly this state."""


COPY_CHANGES = Procedure(63, "copy_changes", OfVolume, CopiedChanges)
"""Gives rows that changed since the transfer began, or since they were given."""
