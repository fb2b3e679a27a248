"""Status, connectivity and conflicts. Field names are the keys that `--json` prints."""

from types import NoneType

from msgspec import Struct

from venus_agent.control.wire import Command


class Where(Struct):
    mount: bytes
    pid: int


WHERE = Command("where", NoneType, Where)
UNMOUNT = Command("unmount", NoneType, NoneType)
SET_DISCONNECTED = Command("set_disconnected", bool, NoneType)


class Sync(Struct):
    timeout_s: float | None = None
    path: bytes | None = None
    """Sends only what is beneath it, and what that depends on."""


class Progress(Struct):
    pending_records: int
    pending_bytes: int


SYNC = Command("sync", Sync, NoneType)


class VolumeStatus(Struct):
    name: str
    state: str
    vsg: list[str]
    avsg: list[str]
    pending_records: int
    pending_bytes: int
    conflicts: int
    refused_records: int
    under_replicated_records: int
    """Acknowledged by a server, and kept here until a second one has them."""
    mode: str = "auto"
    drain_s: float | None = None
    """Until all should be sent. None while that waits for a link, the user or a refusal."""
    callbacks: str = "volume"
    """Or "objects"."""


class ServerStatus(Struct):
    name: str
    reachable: bool
    bandwidth_bps: int | None
    rtt_ms: float | None
    error: str
    send_bps: int | None = None
    receive_bps: int | None = None
    resting: bool = False
    """Not dialled, to spare a weak link."""


class CacheStatus(Struct):
    used_bytes: int
    limit_bytes: int


class Status(Struct):
    device: str
    user: str
    mount: bytes
    volumes: list[VolumeStatus]
    servers: list[ServerStatus]
    cache: CacheStatus
    notices: list[str]
    """What needs the user's attention, each with the next step."""


STATUS = Command("status", NoneType, Status)


class Version(Struct):
    user: str
    device: str
    time: str
    file: bytes
    size: int
    shown: bool
    """Whether this laptop shows it under the file's name."""


class Conflict(Struct):
    id: str
    kind: str
    path: bytes
    volume: str
    versions: list[Version]
    base: bytes | None


CONFLICTS = Command("conflicts", NoneType, list[Conflict])
