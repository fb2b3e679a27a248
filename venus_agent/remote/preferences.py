"""What the user has said about the link. It is kept across restarts."""

from enum import StrEnum

from msgspec import Struct
from msgspec.structs import replace

from venus_agent.cache.database import CacheDatabase
from venus_agent.tasks import Signal

_FACT = "link preferences"


class Mode(StrEnum):
    AUTO = "auto"
    WEAK = "weak"
    STRONG = "strong"
    METERED = "metered"


class _Choices(Struct, frozen=True):
    mode: Mode = Mode.AUTO
    modes: dict[int, Mode] = {}
    hint_bps: float | None = None
    aging_s: float | None = None


class Preferences:
    def __init__(self, database: CacheDatabase) -> None:
        self.changed = Signal()
        self._db = database
        self._adopt(database.fact(_FACT, _Choices, _Choices()))

    @property
    def hint_bps(self) -> float | None:
        """Stands in for every estimate of bandwidth."""
        return self._choices.hint_bps

    @property
    def aging_s(self) -> float | None:
        """Stands in for the window that a weak volume would work out."""
        return self._choices.aging_s

    def mode(self, volume: int) -> Mode:
        return self._choices.modes.get(volume, self._choices.mode)

    def set_mode(self, mode: Mode, volume: int | None = None) -> None:
        """Without a volume it is for all, those that come into use later too."""
        if volume is None:
            self._save(replace(self._choices, mode=mode, modes={}))
        else:
            self._save(replace(self._choices, modes=self._choices.modes | {volume: mode}))

    def set_hint(self, hint_bps: float | None) -> None:
        self._save(replace(self._choices, hint_bps=hint_bps))

    def set_aging(self, aging_s: float | None) -> None:
        self._save(replace(self._choices, aging_s=aging_s))

    def _save(self, choices: _Choices) -> None:
        self._db.set_fact(_FACT, choices)
        self._adopt(choices)
        self.changed.fire()

    def _adopt(self, choices: _Choices) -> None:
        self._choices = choices
        self.has_strong_volume = Mode.STRONG in (choices.mode, *choices.modes.values())
