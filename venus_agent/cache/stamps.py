"""How far a volume's cache has followed the servers."""

from msgspec.structs import replace

from cluster.protocol.caching import MAX_GLIMPSES, Position
from cluster.volume.objects import Value
from venus_agent.cache.database import CacheDatabase

_TOO_MANY = b"?"
"""A stamp that no server knows."""


class _Progress(Value, frozen=True):
    stamp: bytes = b""
    clock: int = 0
    glimpses: tuple[bytes, ...] = ()


class Stamps:
    """Every row is at least as new as `stamp`; some come from the later states in `glimpses`."""

    def __init__(self, database: CacheDatabase, volume: int) -> None:
        self._db = database
        self._name = f"stamps {volume}"
        self._ticks: dict[bytes, int] = {}
        self._load()
        database.on_reset.append(self._load)

    @property
    def stamp(self) -> bytes:
        return self._progress.stamp

    @property
    def clock(self) -> int:
        return self._progress.clock

    @property
    def glimpses(self) -> tuple[bytes, ...]:
        return self._progress.glimpses

    def new_connection(self) -> None:
        """Ticks mean nothing from one connection to the next."""
        self._ticks.clear()

    def saw_clock(self, clock: int) -> None:
        self._save(replace(self._progress, clock=max(self.clock, clock)))

    def glimpsed(self, position: Position) -> None:
        glimpses = self.glimpses
        if position.stamp != self.stamp and position.stamp not in glimpses:
            stamp = position.stamp if len(glimpses) < MAX_GLIMPSES - 1 else _TOO_MANY
            self._ticks[stamp] = max(position.tick, self._ticks.get(stamp, 0))
            glimpses = (*(other for other in glimpses if other != stamp), stamp)
        self._save(_Progress(self.stamp, max(self.clock, position.clock), glimpses))

    def reached(self, position: Position) -> None:
        self._ticks = {stamp: tick for stamp, tick in self._ticks.items() if tick > position.tick}
        self._save(_Progress(position.stamp, max(self.clock, position.clock), tuple(self._ticks)))

    def _load(self) -> None:
        self._progress = self._db.fact(self._name, _Progress, _Progress())

    def _save(self, progress: _Progress) -> None:
        if progress != self._progress:
            self._db.set_fact(self._name, progress)
            self._progress = progress
