"""Modes, advice and traces. Field names are the keys that `--json` prints."""

from types import NoneType

from msgspec import UNSET, Struct, UnsetType

from venus_agent.control.wire import Command


class SetMode(Struct):
    mode: str | None = None
    path: bytes | None = None
    """In the volume that it is for. None is for all volumes."""
    hint_bps: float | UnsetType | None = UNSET
    aging_s: float | UnsetType | None = UNSET


class VolumeMode(Struct):
    name: str
    mode: str
    state: str
    aging_s: float | None
    """None if changes wait until they are asked for."""


class Modes(Struct):
    volumes: list[VolumeMode]
    hint_bps: float | None
    aging_s: float | None


SET_MODE = Command("set_mode", SetMode, Modes)


class Item(Struct):
    path: bytes
    priority: int
    size_bytes: int
    """Of what is not cached."""
    fetch_s: float


class Question(Struct):
    """About one file that a program waits for, or the large files of a hoard walk."""

    id: int
    is_walk: bool
    items: list[Item]
    timeout_s: float


class Answer(Struct):
    id: int
    fetch: list[int]
    """Indexes of items."""
    until_connected: bool = False
    """Leave out the others, and any like them, for as long as the link is weak."""


ADVISE = Command("advise", NoneType, NoneType)
"""Never ends. The first note is None, and each other a `Question`."""
ANSWER = Command("answer", Answer, bool)
"""False if it came too late."""

TRACE = Command("trace", NoneType, NoneType)
"""Each note holds lines of a trace. It ends, with nothing left untold, at `END_TRACE`."""
END_TRACE = Command("end_trace", NoneType, NoneType)
