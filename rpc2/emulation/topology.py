"""Who can reach whom, and how well. Each member has one link, to a hub of unlimited speed."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum

_RATE = re.compile(r"(\d+(?:\.\d+)?)([kmg]?)", re.IGNORECASE | re.ASCII)
_FACTORS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}


class Mode(StrEnum):
    UP = "up"
    DOWN = "down"  # connections are reset, and new ones refused
    BLACKHOLE = "blackhole"  # nothing passes, and nobody is told


@dataclass(frozen=True)
class LinkState:
    """The rate and the delay apply to each direction; a rate of None is unlimited."""

    mode: Mode | str = Mode.UP
    rate_bps: float | None = None
    delay_s: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "mode", Mode(self.mode))
        if self.rate_bps is not None and not 0 < self.rate_bps < math.inf:
            raise ValueError(f"a rate must be above zero, not {self.rate_bps}")
        if not 0 <= self.delay_s < math.inf:
            raise ValueError(f"a delay must be zero or more, not {self.delay_s}")


@dataclass
class Traffic:
    sent_bytes: int = 0
    received_bytes: int = 0


_PERFECT = LinkState()


def parse_rate(text: str) -> float:
    """Bits per second, from "300", "9.6k", "2M" or "1G"."""
    match = _RATE.fullmatch(text.strip())
    if not match or not float(match[1]):
        raise ValueError(f"{text!r} is not a rate: give bits per second, such as 9.6k or 2M")
    return float(match[1]) * _FACTORS[match[2].lower()]


class Topology:
    """Any name is a member, with a perfect link until told otherwise.

    Change it only from the thread of the event loop that carries its traffic.
    """

    def __init__(self) -> None:
        self._links: dict[str, LinkState] = {}
        self._group_of: dict[str, int] = {}
        self._cuts: set[tuple[str, str]] = set()
        self._traffic: defaultdict[str, Traffic] = defaultdict(Traffic)
        self._watchers: dict[Callable[[], None], None] = {}

    def link(self, name: str) -> LinkState:
        return self._links.get(name, _PERFECT)

    def traffic(self, name: str) -> Traffic:
        """The member's live counters."""
        return self._traffic[name]

    @property
    def groups(self) -> list[list[str]]:
        """The present partition; empty if there is none."""
        groups = defaultdict(list)
        for name, index in self._group_of.items():
            groups[index].append(name)
        return list(groups.values())

    def set_link(self, name: str, state: LinkState) -> None:
        self._links[name] = state
        self._notify()

    def partition(self, groups: Iterable[Iterable[str]]) -> None:
        """Separate the groups, in place of any earlier ones. Members of none reach everyone."""
        group_of: dict[str, int] = {}
        for index, group in enumerate(groups):
            for name in group:
                if group_of.setdefault(name, index) != index:
                    raise ValueError(f"{name} cannot be on two sides of a partition")
        self._group_of = group_of
        self._notify()

    def cut(self, source: str, target: str) -> None:
        """Silently stop what `source` sends to `target`, and not the reverse."""
        self._cuts.add((source, target))
        self._notify()

    def heal(self) -> None:
        """End every partition and cut, and make every link perfect."""
        self._links.clear()
        self._group_of.clear()
        self._cuts.clear()
        self._notify()

    def route(self, source: str, target: str) -> Mode:
        modes = (self.link(source).mode, self.link(target).mode)
        sides = (self._group_of.get(source), self._group_of.get(target))
        if Mode.DOWN in modes or (None not in sides and sides[0] != sides[1]):
            return Mode.DOWN
        if Mode.BLACKHOLE in modes or (source, target) in self._cuts:
            return Mode.BLACKHOLE
        return Mode.UP

    def watch(self, on_change: Callable[[], None]) -> None:
        self._watchers[on_change] = None

    def unwatch(self, on_change: Callable[[], None]) -> None:
        self._watchers.pop(on_change, None)

    def _notify(self) -> None:
        for on_change in list(self._watchers):
            if on_change in self._watchers:
                on_change()
