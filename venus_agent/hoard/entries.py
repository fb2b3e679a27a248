"""What can be hoarded, and how Coda spells it. Commands import this: keep it light."""

from enum import StrEnum

from msgspec import Struct

MIN_PRIORITY = 1
MAX_PRIORITY = 1000
DEFAULT_PRIORITY = 10
MAX_ENTRIES = 100_000
MAX_PATH_BYTES = 4095


class Scope(StrEnum):
    """What is hoarded beneath a directory. With a plus, later additions are too."""

    ITSELF = ""
    CHILDREN = "c"
    ALL_CHILDREN = "c+"
    DESCENDANTS = "d"
    ALL_DESCENDANTS = "d+"

    @property
    def is_deep(self) -> bool:
        return self.startswith("d")

    @property
    def is_snapshot(self) -> bool:
        return self in (Scope.CHILDREN, Scope.DESCENDANTS)


class HoardEntry(Struct, frozen=True):
    path: bytes
    """From the top of the mount, with no leading slash. It need not exist yet."""
    priority: int = DEFAULT_PRIORITY
    scope: Scope = Scope.ITSELF

    @property
    def attributes(self) -> str:
        return f"{self.priority}:{self.scope}".rstrip(":")


def parse_attributes(word: str) -> tuple[int, Scope]:
    """As in Coda, the last number counts, `d` outranks `c`, and a plus applies to the result."""
    priority, letters = DEFAULT_PRIORITY, ""
    for field in filter(None, word.lower().split(":")):
        if field in ("c", "c+", "d", "d+"):
            letters += field
        elif not (field.isascii() and field.isdigit()):
            raise ValueError(
                f"{field!r} is neither a priority nor one of c, c+, d and d+"
                " (a path with spaces needs quotes)"
            )
        elif len(field) > 20 or not MIN_PRIORITY <= (priority := int(field)) <= MAX_PRIORITY:
            raise ValueError(f"priority {field} is not from {MIN_PRIORITY} to {MAX_PRIORITY}")
    depth = "d" if "d" in letters else letters[:1]
    return priority, Scope(depth + "+" * ("+" in letters))
