"""What is kept about a transaction."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from cluster.host import Host
from cluster.volume.ids import StoreId
from cluster.volume.objects import Object, Place, Value
from cluster.volume.reads import Read
from venus_agent.advice.advisor import Advisor
from venus_agent.cache.store import Cache
from venus_agent.control.messages.transactions import Invocation, Stale, State
from venus_agent.remote.servers import Servers
from venus_agent.settings import Settings
from venus_agent.tasks import Tasks
from venus_agent.volumes import Volumes


class Core(NamedTuple):
    """The parts of Venus on which transactions work."""

    host: Host
    settings: Settings
    cache: Cache
    servers: Servers
    volumes: Volumes
    advisor: Advisor
    tasks: Tasks
    quiesce: Callable[[], Awaitable[None]]
    """Returns once all that programs have closed on the main mount is in the log."""


class Version(Value, frozen=True):
    """What a transaction found or left under a name."""

    path: bytes
    volume: int
    place: Place
    object: Object | None
    moved_from: bytes = b""
    """Of a directory that it renamed."""
    listing: bytes = b""
    """The fingerprint of a directory that it listed."""
    is_opened: bool = False
    """Other than to truncate it."""


class Part(Value, frozen=True):
    """Its share in one volume. The writes are in the volume's log, at the positions of a `Gate`."""

    volume: int
    id: StoreId
    reads: tuple[Read, ...]
    after: int
    through: int
    inherited: tuple[int, ...] = ()


class Transaction(Value, frozen=True):
    id: int
    invocation: Invocation
    time_ns: int
    state: State = State.RUNNING
    on_commit: State = State.COMMITTED
    runs: int = 0
    turn: int = 0
    """Its place in the laptop's serial order, taken when its last run ended."""
    status: int = 0
    """With which its command last ended."""
    elapsed_s: float = 0
    parts: tuple[Part, ...] = ()
    """While it is pending, those that have not committed."""
    is_in_doubt: bool = False
    """A server may have committed the first of `parts` that writes, so it cannot be backed out."""
    is_partly_committed: bool = False
    inputs: tuple[Version, ...] = ()
    outputs: tuple[Version, ...] = ()
    stale: tuple[Stale, ...] = ()
    reason: str = ""
    follows: tuple[int, ...] = ()
    """The invalidated transactions whose results it used, and which are resolved before it."""
