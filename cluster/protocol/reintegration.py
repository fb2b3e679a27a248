"""How a client's records reach the servers."""

from cluster.protocol.caching import Changes, Position
from cluster.volume.ids import StoreId
from cluster.volume.objects import Author, Value
from cluster.volume.records import Record, Transaction
from rpc2 import Procedure

MAX_BATCH_RECORDS = 1000
MAX_INLINE_BYTES = 256 * 1024
MAX_STALE_READS = 100


class Reintegrate(Value, frozen=True):
    volume: int
    records: tuple[Record, ...]
    clock: int = 0
    """The highest log time that the client has seen. The entry goes above it."""
    since: bytes = b""
    """The client's stamp, if it wants `changes`."""
    parcel: bytes = b""
    """Chunks small enough to save a call of their own."""
    strong: bool = False
    """Reply only once well-connected clients have answered their callbacks, or had their time."""
    user: str = ""
    """Only for the control plane: on whose behalf it acts."""


class StaleRead(Value, frozen=True):
    index: int
    """Into the transaction's reads."""
    by: Author | None = None
    """Who changed it, if the volume records that and the user may see it."""


class Refusal(Value, frozen=True):
    code: str
    message: str
    stale: tuple[StaleRead, ...] = ()
    """For an invalidated transaction, the first `MAX_STALE_READS` reads that do not hold."""
    misfit: int | None = None
    """Or, if they all hold, the index of the first write that would not be plain."""


class Reintegrated(Value, frozen=True):
    """The first `admitted` records are durable on this server. It stops at one that it refuses."""

    position: Position
    admitted: int
    surprises: tuple[int, ...] = ()
    """Indexes of admitted records that were not plain, or had been applied before."""
    refusal: Refusal | None = None
    changes: Changes | None = None
    """All that changed from `since` to `position`, except by the plain records of this batch; the
    callback then holds. None if that is more than a page, or `since` is unknown."""
    holders: tuple[str, ...] = ()
    """Servers known to hold the batch durably, this one included."""


REINTEGRATE = Procedure(30, "reintegrate", Reintegrate, Reintegrated)


class AwaitReplicas(Value, frozen=True):
    volume: int
    timeout_s: float


AWAIT_REPLICAS = Procedure(31, "await_replicas", AwaitReplicas, tuple[str, ...])
"""Gives the servers that have applied, durably, everything that this one had when it was called.

It waits for peers to which it is connected, until the time is up, and for no others.
"""


class FindUnapplied(Value, frozen=True):
    volume: int
    ids: tuple[StoreId, ...]


FIND_UNAPPLIED = Procedure(32, "find_unapplied", FindUnapplied, bytes)
"""Gives a byte per id: 0 if this server has applied the record, durably, and 1 if not."""


class Rehearse(Value, frozen=True):
    volume: int
    transaction: Transaction
    """It may have no writes, and their content need not have been uploaded."""


class Rehearsed(Value, frozen=True):
    refusal: Refusal | None = None


REHEARSE = Procedure(33, "rehearse", Rehearse, Rehearsed)
"""Asks the volume's certifier whether a transaction would commit now. It decides nothing."""
