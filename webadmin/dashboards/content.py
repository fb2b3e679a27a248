"""What a dashboard says, apart from how it is drawn or downloaded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from webadmin.core.access import Audience
from webadmin.telemetry.scope import Scope

Value = datetime | float | str | None


class Colour(StrEnum):
    """Each can be told from the others, on light and on dark."""

    INDIGO = "#6d6af2"
    TEAL = "#14a8a0"
    PINK = "#df5fa8"
    SKY = "#3ba3ea"
    LIME = "#86ab2b"
    AMBER = "#eda11e"
    RED = "#e5534b"
    GREEN = "#2fa866"
    GREY = "#8b93a1"


STATE_COLOURS = {"connected": Colour.GREEN, "weak": Colour.AMBER, "disconnected": Colour.GREY}


class Mark(Enum):
    LINES = auto()
    STEPS = auto()
    """A reading holds until the next."""
    DOTS = auto()
    BARS = auto()
    """Stacked."""
    RANKING = auto()
    """Stacked bars that lie on their side, one for each name in `x`."""


class Axis(NamedTuple):
    title: str
    unit: str = ""
    is_log: bool = False
    limit: float | None = None
    is_named: bool = False
    """It has names, and not numbers."""


TIME = Axis("Time (UTC)")
BANDWIDTH = Axis("Bandwidth", "b/s", is_log=True)


class Series(NamedTuple):
    name: str
    points: Sequence[tuple[Value, float | None]]
    colour: Colour | None = None


class Spell(NamedTuple):
    """A time in one state of connection."""

    state: str
    start: datetime
    end: datetime


@dataclass(frozen=True)
class Plot:
    name: str
    question: str
    mark: Mark
    x: Axis
    y: Axis
    series: Sequence[Series]
    if_empty: str
    note: str = ""
    band: Sequence[Spell] = ()
    is_wide: bool = False

    @property
    def is_empty(self) -> bool:
        return not self.band and all(y is None for s in self.series for _, y in s.points)


class Cell(NamedTuple):
    text: str
    value: Value = None
    """For a download, if it is not the text."""
    tone: str = ""
    """One of Bootstrap's, which makes the cell a badge."""
    url: str = ""


@dataclass(frozen=True)
class Table:
    name: str
    question: str
    headings: Sequence[str]
    fields: Sequence[str]
    """The headings of a download."""
    rows: Sequence[Sequence[Cell]]
    if_empty: str


class Headline(NamedTuple):
    label: str
    value: str
    remark: str = ""


@dataclass(frozen=True)
class Content:
    headlines: Sequence[Headline]
    plots: Sequence[Plot]
    tables: Sequence[Table] = field(default_factory=tuple)


class Board(NamedTuple):
    title: str
    read: Callable[[Scope], Content]
    audience: Audience = Audience.USER
