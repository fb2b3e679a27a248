"""Unsent work and the live feed. Paths are from the top of the mount."""

from types import NoneType

from msgspec import Struct

from venus_agent.control.wire import Command


class Change(Struct):
    volume: str
    action: str
    path: bytes
    to: bytes | None
    size: int
    time: str
    state: str
    """waiting, unconfirmed (a server may have it), refused, blocked (by one refused), writing."""
    reason: str = ""


PENDING = Command("pending", bytes, list[Change])


class Discard(Struct):
    path: bytes
    dry_run: bool = False
    force: bool = False


class Discarded(Struct):
    changes: list[Change]
    kept: list[Change]
    """A server may have applied these."""
    is_exact: bool = True
    """Otherwise some of what was there before shows only once a server has been asked."""


DISCARD = Command("discard", Discard, Discarded)


class Member(Struct, tag=True):
    """Of a tar file. `size` bytes follow in pieces, unless there is a `problem`."""

    path: bytes
    mode: int
    """With the file type."""
    mtime_ns: int
    size: int = 0
    target: bytes = b""
    problem: str = ""


class Piece(Struct, tag=True):
    data: bytes


EXPORT = Command("export", NoneType, NoneType)
"""Sends members and pieces as notes."""


class Event(Struct):
    time: str
    kind: str
    message: str
    path: bytes | None = None


WATCH = Command("watch", NoneType, NoneType)
"""Sends events as notes, and never replies."""
