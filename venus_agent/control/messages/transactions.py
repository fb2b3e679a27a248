"""Running, listing and repairing isolation-only transactions."""

from enum import StrEnum

from msgspec import Struct

from venus_agent.control.wire import Command

MOUNTS_SOCKET = "transaction-mounts"
"""Beside the control socket. It takes the descriptors of each private mount."""
MARK = "CODETTA_TRANSACTION"
"""In a transaction's environment: its id, and the device number of its mount."""
LOCAL_VIEW = b".codetta/local"
"""Where a resolver or a repair finds what the transaction read and wrote."""


class Resolution(StrEnum):
    MANUAL = "manual"
    REEXEC = "reexec"
    ABORT = "abort"
    RESOLVER = "resolver"


class State(StrEnum):
    RUNNING = "running"
    PENDING = "pending"
    TO_BE_RESOLVED = "to-be-resolved"
    RESOLVING = "resolving"
    TO_BE_REPAIRED = "to-be-repaired"
    REPAIRING = "repairing"
    COMMITTED = "committed"
    RESOLVED = "resolved"
    REPAIRED = "repaired"
    ABORTED = "aborted"
    CANCELLED = "cancelled"

    @property
    def has_committed(self) -> bool:
        return self in (State.COMMITTED, State.RESOLVED, State.REPAIRED)

    @property
    def is_final(self) -> bool:
        return self.has_committed or self in (State.ABORTED, State.CANCELLED)


class Redirection(Struct, frozen=True):
    """Descriptors that share one opening of a file, which each run must make anew."""

    descriptors: tuple[int, ...]
    path: bytes
    flags: int
    offset: int


class Invocation(Struct, frozen=True):
    command: tuple[bytes, ...]
    directory: bytes = b"/"
    environment: dict[bytes, bytes] = {}
    umask: int = 0o022
    redirections: tuple[Redirection, ...] = ()
    on_conflict: Resolution = Resolution.MANUAL
    resolver: bytes = b""


class Launch(Struct, frozen=True):
    """Asks a command's process to run something on a private mount."""

    transaction: int
    ticket: bytes
    mount: bytes
    is_shared: bool
    invocation: Invocation
    is_rerun: bool = False


class Ended(Struct, frozen=True):
    status: int | None
    """Negative for a signal. None if the command could not be started."""
    is_repeatable: bool = True


class Stale(Struct, frozen=True):
    path: bytes
    change: str
    user: str = ""
    device: str = ""


class Summary(Struct, frozen=True):
    id: int
    state: State
    command: list[bytes]
    directory: bytes
    on_conflict: Resolution
    time: str
    runs: int
    reason: str


class Details(Struct, frozen=True):
    """Paths are from the top of the mount."""

    id: int
    state: State
    command: list[bytes]
    directory: bytes
    mount: bytes
    reason: str
    stale: list[Stale]
    reads: list[bytes]
    changed: list[bytes]
    """The reads that differ from what the laptop has now. Only once it has been invalidated."""
    writes: list[bytes]
    moves: list[tuple[bytes, bytes]]
    """Of directories: from, and to."""


class Repair(Struct, frozen=True):
    id: int
    invocation: Invocation


RUN = Command("txn.run", Invocation, Summary)
REPAIR = Command("txn.repair", Repair, Summary)
ABORT = Command("txn.abort", int, Summary)
LIST = Command("txn.list", type(None), list[Summary])
SHOW = Command("txn.show", int, Details)
