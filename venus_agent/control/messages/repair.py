"""Comparing and settling conflicts, and resolver rules. Paths are from the top of the mount."""

from types import NoneType

from msgspec import Struct

from venus_agent.control.wire import Command

MAX_REPLACEMENT_BYTES = 32 * 1024 * 1024


class Side(Struct):
    label: str
    description: str
    data: bytes = b""


class Comparison(Struct):
    path: bytes
    sides: list[Side]
    """The one that this laptop wrote, or else shows, is last."""
    base: bytes = b""
    obstacle: str = ""
    """Why the sides have no `data`."""


DIFF = Command("diff", bytes, NoneType)
"""Sends a `Comparison` as a note for each conflict at or beneath the path."""


class Draft(Struct):
    data: bytes
    clashes: int


DRAFT_MERGE = Command("draft_merge", bytes, Draft)


class RepairRequest(Struct):
    path: bytes
    keep: str = ""
    data: bytes | None = None
    """What the file is to hold. With neither this nor `keep`, the resolver rules decide."""


class Outcome(Struct):
    path: bytes
    settled: bool
    message: str
    aside: list[bytes] = []
    """The paths of the other versions that were kept."""


REPAIR = Command("repair", RepairRequest, NoneType)
"""Sends an `Outcome` as a note for each conflict."""


class Rule(Struct, frozen=True):
    pattern: str
    resolver: str
    command: tuple[str, ...] = ()
    pinned: str = ""
    """For a program in the mount, the hash of the content that was trusted."""


class SetRules(Struct):
    rules: list[Rule]
    programs: list[bytes] = []


LIST_RULES = Command("list_rules", NoneType, list[Rule])
SET_RULES = Command("set_rules", SetRules, NoneType)
