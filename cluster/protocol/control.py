"""Calls that only the control plane may make. It may also make every call that a laptop can."""

from enum import StrEnum
from types import NoneType

from cluster.protocol.configuration import Configuration
from cluster.volume.objects import Value
from rpc2 import Procedure

CONFIGURE = Procedure(40, "configure", Configuration, int)
"""Gives the number of the configuration that the server now keeps, which may be higher."""

GET_CONFIGURATION = Procedure(41, "get_configuration", NoneType, tuple[Configuration, ...])
"""Empty if the server has none."""


class ReplicaState(StrEnum):
    SERVING = "serving"
    FILLING = "filling"
    LEAVING = "leaving"
    """No longer in the VSG, and kept until the members have all that it has."""


class ReplicaStatus(Value, frozen=True):
    volume: int
    state: ReplicaState
    digest: str
    vector: tuple[tuple[str, int], ...]
    """How many entries of each server it has."""
    used_bytes: int
    stored_bytes: int
    conflicts: int
    log_entries: int


class ClientStatus(Value, frozen=True):
    device: str
    user: str


class ServerStatus(Value, frozen=True):
    name: str
    release: str
    configuration_number: int
    disk_total_bytes: int
    disk_free_bytes: int
    replicas: tuple[ReplicaStatus, ...]
    clients: tuple[ClientStatus, ...]
    peers: tuple[str, ...]
    """The servers to which it is connected."""


STATUS = Procedure(42, "status", NoneType, ServerStatus)


class Scrub(Value, frozen=True):
    volume: int


class ScrubReport(Value, frozen=True):
    chunks: int
    rows: int
    repaired_chunks: int
    """Damaged or absent here, and fetched from a peer."""
    lost_chunks: int
    """Needed, and held by no server within reach."""
    faults: tuple[str, ...] = ()
    """What is still wrong, in words. At most `MAX_FAULTS`."""
    needs_refill: bool = False
    """The rows do not match their digest, so the replica takes a peer's as soon as it can."""


MAX_FAULTS = 100

SCRUB = Procedure(43, "scrub", Scrub, ScrubReport)
"""Verifies one replica, and replies when that is done. Cancelling the call stops it."""

Row = tuple[bytes, bytes]


class ExportRows(Value, frozen=True):
    volume: int
    snapshot: str
    after: bytes = b""


class RowPage(Value, frozen=True):
    rows: tuple[Row, ...]
    """In order of key. `cluster.volume.state.content_held` names the content of each."""
    more: bool
    seal: bytes
    """If it differs between pages, resolution has changed the snapshot: start again."""


EXPORT_ROWS = Procedure(44, "export_rows", ExportRows, RowPage)
"""Refused as GONE if there is no such snapshot."""


class ReadChunks(Value, frozen=True):
    volume: int
    chunks: bytes
    """Their ids, joined. At most `MAX_CHUNKS_PER_CALL`."""
    level: int = 0


READ_CHUNKS = Procedure(45, "read_chunks", ReadChunks, bytes)
"""Streams parcels, then gives the joined ids of the chunks that it lacks. Peers may call it too."""


class Import(Value, frozen=True):
    volume: int
    rows: tuple[Row, ...] = ()
    """As exported. Sending a row again does no harm."""
    first: bool = False
    """Drops the rows of any earlier attempt."""
    last: bool = False
    """Verifies the tree and its content (INVALID, INCOMPLETE), and puts the volume in service."""


IMPORT = Procedure(46, "import", Import, NoneType)
"""Fills one member of a volume that `awaits_restore`; its peers then fill from it.

Send the chunks with `FIND_MISSING` and `UPLOAD` before the last page. Refused as FORBIDDEN once the
replica holds a volume.
"""
