"""The oracle: every state that a program gave a file, and who replaced it having seen it.

Saves have unique bytes, so a version is known by its content wherever it turns up.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from cluster.content import index
from cluster.volume.objects import Place

COMMON = b"bytes that anybody may write"


class Violation(AssertionError):
    """A promise was broken. The message starts with the promise's name and a colon."""


@dataclass(eq=False)
class Version:
    data: bytes
    successors: list["Version"] = field(default_factory=list)
    """What programs that had this version in front of them made of it."""
    is_promised: bool = False
    """A `close` or `fsync` returned, and no power cut came within the time that it may cost."""
    is_dropped: bool = False
    """A program that had it in front of it removed it."""
    ended_by: set[str] = field(default_factory=set)
    """The laptops whose replacement or removal of it is promised."""
    moved_by: set[str] = field(default_factory=set)
    displacers: list[tuple["Version", bytes, Place]] = field(default_factory=list)
    """What was moved over it, with its fid and old name. Of two moves, the later is not made."""
    may_return: bool = False
    """It had two names, or a repair kept it, so that one removal need not be its end."""
    file: bytes | None = None
    place: Place | None = None
    """The fid and the name through which it was written."""

    @property
    def is_anonymous(self):
        return self.data in (b"", COMMON)

    def line(self):
        """Itself, and all that was made of it."""
        line = [self]
        for each in line:
            line += [successor for successor in each.successors if successor not in line]
        return line

    def __repr__(self):
        return f"<{label(self.data)}>"


def label(data):
    return f"{data[:24].split(b'|')[0].decode(errors='replace')} {len(data)}B"


class Ledger:
    def __init__(self):
        self._versions = {}
        self.linked_files = set()
        """They were given a second name, perhaps unknown to a laptop that edited them."""
        self.movers = defaultdict(set)
        """By fid and the name that it left. An edit made under that name goes with the file."""
        self.saves = []
        """Pairs of fids: the second took the name of the first, and a late link goes to it."""

    def written(self, data):
        if data in (b"", COMMON):
            return Version(data)
        content = index.split(data)[0]
        if content in self._versions:
            self._versions[content].may_return = True
        return self._versions.setdefault(content, Version(data))

    def holding(self, data):
        return self.named(index.split(data)[0])

    def named(self, content):
        if content in self._versions:
            return self._versions[content]
        for data in (b"", COMMON):
            if content == index.split(data)[0]:
                return Version(data)
        raise Violation(f"invented bytes: nobody wrote {content}")

    def let_all_return(self):
        for version in self._versions.values():
            version.may_return = True

    def forgive_all(self):
        for version in self._versions.values():
            version.is_dropped = version.may_return = True

    def check_nothing_lost(self, contents):
        """`contents` are those of all files, and of all versions in conflict."""
        present = set(map(self.named, contents))
        lost = [v for v in self._versions.values() if v.is_promised and not _lives_on(v, present)]
        if lost:
            raise Violation(f"lost write: {lost}")

    def check_nothing_returned(self, contents):
        """`contents` are those of the files of which no conflict tells."""
        linked = set(self.linked_files)
        while heirs := {new for old, new in self.saves if old in linked} - linked:
            linked |= heirs
        for version in map(self.named, contents):
            # Whoever moves a file wants it, and wins against a remover elsewhere.
            movers = version.moved_by | self.movers[version.file, version.place]
            enders = [name for name in sorted(version.ended_by) if movers <= {name}]
            is_spared = any(
                len(moved.moved_by | self.movers[fid, origin]) > 1
                for moved, fid, origin in version.displacers
            )
            if enders and not (version.may_return or is_spared or version.file in linked):
                raise Violation(f"returned: {version}, which {enders[0]} removed or replaced")


def _lives_on(version, present):
    return any(each in present or each.is_dropped for each in version.line())
