"""The hoard database as a graph of names, to be laid over the tree.

A wish says what is wanted of one object, and which wishes pass to its children. So a path, `c+`,
`d+` (a wish that passes itself on) and the way through a symlink are all walked alike.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from venus_agent.cache.ranks import ObjectId
from venus_agent.hoard.database import Members
from venus_agent.hoard.entries import HoardEntry, Scope


@dataclass(slots=True, eq=False)
class Census:
    """Takes down the names beneath a `c` or `d` entry, until all have been seen once."""

    entry: HoardEntry
    directories: set[ObjectId] = field(default_factory=set)
    is_open: bool = True


@dataclass(slots=True, eq=False)
class Wish:
    priority: int = 0
    """0 for a name that is only on the way to others."""
    named: "dict[bytes, Wish]" = field(default_factory=dict)
    others: "Wish | None" = None
    """For every child."""
    also: "Wish | None" = None
    """For the same object."""
    census: Census | None = None
    hops: int = 0
    """The number of symlinks whose targets it lies in."""
    is_met: bool = False

    @property
    def is_counting(self) -> bool:
        return self.census is not None and self.census.is_open

    def for_child(self, name: bytes) -> "list[Wish]":
        if self.census and self.is_counting and name not in self.named:
            census = self.census if self.census.entry.scope.is_deep else None
            self.named[name] = Wish(self.priority, census=census)
        return [wish for wish in (self.named.get(name), self.others) if wish]

    def down(self, path: bytes, priority: int = 0) -> "Wish":
        """The wish at the end of a path. Those that are lacking are made."""
        wish = self
        for name in path.split(b"/"):
            if name not in (b"", b"."):
                wish = wish.named.setdefault(name, Wish(priority, hops=self.hops))
        return wish

    def leaves(self) -> Iterator[bytes]:
        stack = list(self.named.items())
        while stack:
            path, wish = stack.pop()
            stack += [(path + b"/" + name, child) for name, child in wish.named.items()]
            if not wish.named:
                yield path


def wishes_of(entries: Mapping[HoardEntry, Members | None]) -> tuple[Wish, dict[HoardEntry, Wish]]:
    """The wish for the top of the mount, and that for the object which each entry names."""
    top, own = Wish(), {}
    for entry, members in entries.items():
        wish = top.down(entry.path).also = own[entry] = Wish(entry.priority)
        if entry.scope is Scope.ALL_DESCENDANTS:
            wish.others = wish
        elif entry.scope is Scope.ALL_CHILDREN:
            wish.others = Wish(entry.priority)
        elif entry.scope.is_snapshot and members is None:
            wish.census = Census(entry)
        for member in members or ():
            wish.down(member, entry.priority)
    return top, own
