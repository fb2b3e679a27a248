"""Telemetry: laptops hand reports to any server, and the control plane collects them there.

A report holds numbers and the names of servers, never a file's name or content. It holds no time
of day either, only ages, so a wrong clock on a laptop or a server misplaces nothing.
"""

from enum import IntEnum
from types import NoneType
from typing import Annotated

from msgspec import DecodeError, Meta, msgpack

from cluster.volume.objects import ConflictKind, Value
from rpc2 import Procedure

MAX_REPORT_BYTES = 16 * 1024
MAX_SUBMISSION_BYTES = 64 * 1024
MAX_REPORTS = 500
"""In one submission, and in one page of a collection."""
MAX_ITEMS = 64
"""Of each list in a report."""
MAX_AGE_S = 400 * 86400
MAX_COUNT = 1 << 32
MAX_AMOUNT = 1 << 46
"""Low enough that sums fit a database's integers."""

HEARTBEAT_S = 300
"""A running Venus notes its state at least this often."""
TOO_MANY = "too-many"
"""A refusal: the device reports faster than any Venus does, or has used up its share of a spool."""

Count = Annotated[int, Meta(ge=0, le=MAX_COUNT)]
Amount = Annotated[int, Meta(ge=0, le=MAX_AMOUNT)]
Age = Annotated[int, Meta(ge=0, le=MAX_AGE_S)]
VolumeId = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
Word = Annotated[str, Meta(max_length=64, pattern=r"^[\w.+-]*\Z")]
Key = Annotated[bytes, Meta(min_length=6, max_length=6)]
_FEW = Meta(max_length=MAX_ITEMS)


class Connectivity(IntEnum):
    CONNECTED = 0
    WEAK = 1
    DISCONNECTED = 2


class Settlement(IntEnum):
    OPEN = 0
    BY_RULE = 1
    BY_HAND = 2
    ELSEWHERE = 3
    """On another laptop or in the browser."""


class LinkReport(Value, frozen=True):
    """Of a server in reach. What has not been measured is 0."""

    server: Word
    rtt_us: Amount = 0
    send_bps: Amount = 0
    receive_bps: Amount = 0


class Usage(Value, frozen=True):
    """Counts since the report before."""

    opens: Count = 0
    fetches: Count = 0
    """Opens that had to wait for a server."""
    offline_misses: Count = 0
    breaks: Count = 0
    current_validations: Count = 0
    stale_validations: Count = 0


class VolumeReport(Value, frozen=True):
    volume: VolumeId
    state: Connectivity
    avsg: Annotated[tuple[Annotated[int, Meta(ge=0, lt=MAX_ITEMS)], ...], _FEW] = ()
    """Indexes into the report's `links`, the server in use first."""
    usage: Usage | None = None
    """None if the volume was idle, with no backlog now or at the report before."""
    pending_records: Count = 0
    pending_bytes: Amount = 0
    oldest_change_s: Age = 0
    refused_records: Count = 0


class ChunkReport(Value, frozen=True):
    """One batch of reintegration, or several in a row where they came too fast to list."""

    volume: VolumeId
    age_s: Age
    """Before the report."""
    duration_ms: Count
    bandwidth_bps: Amount
    records: Count
    content_bytes: Amount
    novel_bytes: Amount
    """What was left of the content after deduplication and deltas, before compression."""
    wire_bytes: Amount
    cancelled_records: Count = 0
    cancelled_bytes: Amount = 0
    """What log optimisation has spared since the batch before."""
    failure: Word = ""
    """A refusal's code, or "interrupted"."""
    batches: Count = 1


class ConflictReport(Value, frozen=True):
    """Of a conflict in which this laptop's change was the one that did not fit."""

    volume: VolumeId
    key: Key
    """The same when it opens and when it is settled."""
    kind: ConflictKind
    age_s: Age
    settlement: Settlement = Settlement.OPEN


class CacheReport(Value, frozen=True):
    used_bytes: Amount
    limit_bytes: Amount
    hoarded_files: Count = 0
    missing_files: Count = 0


class TransactionCounts(Value, frozen=True):
    """Of those that are under way on a laptop, and the finished ones that it still lists."""

    running: Count = 0
    pending: Count = 0
    resolving: Count = 0
    """Invalidated, and waiting for an automatic resolution or in the middle of one."""
    needing_repair: Count = 0
    committed: Count = 0
    resolved: Count = 0
    repaired: Count = 0
    dropped: Count = 0
    """Aborted, or cancelled as obsolete."""


class Report(Value, frozen=True):
    run: Key
    """New at each start of Venus, so that a cloned laptop never reuses a number."""
    number: Count
    spent_s: tuple[Age, Age, Age]
    """In each `Connectivity` since the report before. A laptop is in its best volume's."""
    links: Annotated[tuple[LinkReport, ...], _FEW]
    volumes: Annotated[tuple[VolumeReport, ...], _FEW]
    cache: CacheReport
    chunks: Annotated[tuple[ChunkReport, ...], _FEW] = ()
    conflicts: Annotated[tuple[ConflictReport, ...], _FEW] = ()
    errors: Count = 0
    """Warnings and errors in Venus's log since the report before."""
    uptime_ms: Annotated[int, Meta(ge=0, le=1 << 40)] = 0
    """Since the run began. An age is off by the time in transit, and this keeps a run in order."""
    transactions: TransactionCounts | None = None

    def __post_init__(self) -> None:
        if any(index >= len(self.links) for volume in self.volumes for index in volume.avsg):
            raise ValueError("an AVSG names a link that is not listed")

    @property
    def state(self) -> Connectivity:
        return min((volume.state for volume in self.volumes), default=Connectivity.DISCONNECTED)

    @property
    def link(self) -> LinkReport | None:
        """The one in use."""
        return next((self.links[volume.avsg[0]] for volume in self.volumes if volume.avsg), None)


_decode = msgpack.Decoder(Report).decode


def read_report(body: bytes) -> Report | None:
    """None if it is malformed or oversized."""
    try:
        return _decode(body) if len(body) <= MAX_REPORT_BYTES else None
    except (DecodeError, UnicodeDecodeError, RecursionError):
        return None


class Submission(Value, frozen=True):
    reports: Annotated[tuple[tuple[Age, bytes], ...], Meta(max_length=MAX_REPORTS)]
    """Encoded, so that a bad one costs no other, and a server passes on fields it does not know."""
    release: Word = ""
    """Given once for each connection."""


SUBMIT_REPORTS = Procedure(80, "submit_reports", bytes, NoneType)
"""Takes an encoded `Submission`. Its device is the one that the certificate names."""


class Cursor(Value, frozen=True):
    epoch: bytes = b""
    """New at each start of the server."""
    position: Annotated[int, Meta(ge=0, le=(1 << 63) - 1)] = 0


class Spooled(Value, frozen=True):
    device: str
    user: str
    age_s: float
    release: str
    body: bytes


class ServerCounts(Value, frozen=True):
    """Since the server started."""

    operations: int = 0
    breaks: int = 0
    resolutions: int = 0
    """Times that a replica undid entries, to put a peer's before them."""
    rewrites: int = 0
    """New versions of existing files."""
    shared_rewrites: int = 0
    """Those by another user than the version before."""


class Collected(Value, frozen=True):
    cursor: Cursor
    reports: tuple[Spooled, ...]
    more: bool
    callbacks: int
    counts: ServerCounts
    dropped: dict[str, int]
    """Reports of each device, since the server started."""


COLLECT_REPORTS = Procedure(81, "collect_reports", Cursor, Collected)
"""Forgets the reports up to the cursor, and gives the next."""
