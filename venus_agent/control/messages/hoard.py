"""Hoarding and misses. Paths are from the top of the mount; field names are `--json`'s keys."""

from enum import StrEnum
from types import NoneType

from msgspec import Struct

from venus_agent.control.wire import Command
from venus_agent.hoard.entries import HoardEntry


class Edit(Struct):
    add: list[HoardEntry] = []
    delete: list[bytes] = []
    clear: bool = False
    automatic: bool | None = None


class Entries(Struct):
    entries: list[HoardEntry]
    automatic: bool


EDIT_HOARD = Command("edit_hoard", Edit, list[bytes])
"""Gives the paths to delete that had no entry."""
LIST_HOARD = Command("list_hoard", NoneType, Entries)


class Reason(StrEnum):
    NOT_YET = "not fetched yet"
    OFFLINE = "no server in reach"
    NO_ROOM = "no room in the cache"
    FORBIDDEN = "no right to read it"
    DEFERRED = "put off on this link"
    FAILED = "the server did not give it"


class Missing(Struct):
    path: bytes
    priority: int
    size_bytes: int | None
    """None for a directory, beneath which an unknown amount is missing."""
    reason: Reason


class Report(Struct):
    files: int
    size_bytes: int
    missing: list[Missing]
    """Lowest priorities first."""
    absent: list[bytes]
    """Entries whose paths lead nowhere."""
    pending_records: int
    room_bytes: int
    """What the cache can hold for good."""


class Progress(Struct):
    done_bytes: int = 0
    total_bytes: int = 0


WALK_HOARD = Command("walk_hoard", NoneType, Report)
VERIFY_HOARD = Command("verify_hoard", NoneType, Report)

RECORD = Command("record", int, list[bytes])
"""Notes what the descendants of a process open. Sends one note when it has begun."""
END_RECORDING = Command("end_recording", int, NoneType)


class Cached(Struct):
    path: bytes
    size_bytes: int


LIST_CACHED = Command("list_cached", bytes, list[Cached])


class Miss(Struct):
    path: bytes
    is_directory: bool
    count: int
    program: str
    """Empty where the kernel did not tell."""
    time_s: int


class MissList(Struct):
    misses: list[Miss]
    waits: bool


LIST_MISSES = Command("list_misses", NoneType, MissList)
FORGET_MISSES = Command("forget_misses", list[bytes], NoneType)
SET_MISSES_WAIT = Command("set_misses_wait", bool, NoneType)
