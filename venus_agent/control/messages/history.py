"""Earlier versions, undeleting and rights. Paths are from the top of the mount."""

from msgspec import Struct

from venus_agent.control.wire import Command


class Earlier(Struct):
    id: str
    path: bytes
    kind: str
    size: int
    author: str
    """The user who wrote it, if that is known."""
    fate: str
    """replaced, removed, or unsent: it left its name before any server had it."""
    user: str
    device: str
    time: str
    """This and the two before it tell of its fate."""


class History(Struct):
    versions: list[Earlier]
    """Newest first."""
    is_complete: bool
    """Otherwise no server could be asked, and this is what the laptop holds."""


HISTORY = Command("history", bytes, History)


class Restore(Struct):
    path: bytes
    version: str = ""
    to: bytes | None = None
    everything: bool = False


class Problem(Struct):
    path: bytes
    message: str


class Restored(Struct):
    count: int = 0
    problems: list[Problem] = []
    older: int = 0
    """How many more were removed there on earlier occasions."""
    is_complete: bool = True


RESTORE = Command("restore", Restore, Restored)
"""Sends the count so far as notes."""


class Line(Struct):
    who: str
    rights: str
    negative: bool = False


class ChangeAcl(Struct):
    path: bytes
    lines: list[Line] = []
    clear: bool = False


class AccessList(Struct):
    path: bytes
    """Of the directory that has the list."""
    lines: list[Line]
    your_rights: str


ACL = Command("acl", ChangeAcl, AccessList)
