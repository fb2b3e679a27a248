"""The conflicts that this laptop's changes ran into. So each is reported by one laptop only."""

from hashlib import blake2b

from msgspec.structs import replace

from cluster.protocol.reports import MAX_ITEMS, ConflictReport, Settlement
from cluster.volume import keys
from cluster.volume.records import Repair
from cluster.volume.view import ConflictView
from venus_agent.telemetry.spool import Spool
from venus_agent.venus import Venus


class ConflictObserver:
    def __init__(self, venus: Venus, spool: Spool) -> None:
        self._venus = venus
        self._spool = spool
        self._open = spool.memory.conflicts
        self._news: dict[tuple[str, bool], tuple[float, ConflictReport]] = {}
        """By conflict, and whether the news is of its end."""
        venus.conflict_listeners.append(self._on_change)
        venus.resolver_listeners.append(self._on_resolved)
        present = {
            _name(volume.id, conflict): (volume.id, conflict)
            for volume in venus.volumes
            for conflict in volume.local.conflicts.all()
        }
        for name in [name for name in self._open if name not in present]:
            self._tell(name, replace(self._open.pop(name), settlement=Settlement.ELSEWHERE))
        for volume, conflict in present.values():
            self._on_change(volume, None, conflict)

    @property
    def has_news(self) -> bool:
        return bool(self._news)

    def take(self) -> tuple[ConflictReport, ...]:
        taken = [self._news.pop(key) for key in list(self._news)[:MAX_ITEMS]]
        return tuple(replace(news, age_s=self._spool.age_s(at_s)) for at_s, news in taken)

    def _on_change(self, volume: int, old: ConflictView | None, new: ConflictView | None) -> None:
        if new and new.by.device == self._venus.identity.name:
            if (name := _name(volume, new)) not in self._open:
                key = blake2b(f"{name} {new.by.time_ns}".encode(), digest_size=6).digest()
                self._open[name] = ConflictReport(volume, key, new.kind, 0)
                self._tell(name, self._open[name])
        elif old and not new and (name := _name(volume, old)) in self._open:
            unsent = self._venus.volumes.get(volume).local.log.on_row(keys.entry_key(old.place))
            is_here = any(pending.kind is Repair for pending in unsent)
            how = Settlement.BY_HAND if is_here else Settlement.ELSEWHERE
            self._tell(name, replace(self._open.pop(name), settlement=how))

    def _on_resolved(self, volume: int, conflict: ConflictView) -> None:
        name = _name(volume, conflict)
        if ended := self._news.get((name, True)):
            self._tell(name, replace(ended[1], settlement=Settlement.BY_RULE))

    def _tell(self, name: str, news: ConflictReport) -> None:
        key = name, news.settlement is not Settlement.OPEN
        if (earlier := self._news.get(key)) and earlier[1].key != news.key:
            self._news[earlier[1].key.hex(), key[1]] = earlier  # another conflict at this place
        self._news[key] = self._spool.now_s(), news


def _name(volume: int, conflict: ConflictView) -> str:
    return f"{volume} {conflict.id}"
