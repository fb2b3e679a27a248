"""What happens, as it happens: for `venus watch` and for desktop notifications."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cluster.commands import humane_size, plural
from cluster.volume.view import ConflictView
from venus_agent.control.messages.unsent import Event
from venus_agent.remote.reintegrator import Sent
from venus_agent.status import conflict_path, iso_time
from venus_agent.tasks import Worker
from venus_agent.unsent.changes import Describer
from venus_agent.venus import Venus
from venus_agent.volume import Volume

_LOOK_S = 0.5
_IDLE_LOOK_S = 2.0
_MAX_BACKLOG = 10_000


class Feed:
    def __init__(self, venus: Venus) -> None:
        self.listeners: list[Callable[[Event], None]] = []
        self._venus = venus
        self._reporters: dict[int, _Reporter] = {}
        self._watchers = 0
        self._worker = Worker("reporting", self._look)
        venus.conflict_listeners.append(self._on_conflict)
        venus.servers.changed.listen(self._worker.wake)
        venus.tasks.spawn(self._worker.run())

    def tell(self, kind: str, message: str, path: bytes | None = None) -> None:
        event = Event(iso_time(self._venus.host.now_ns()), kind, message, path)
        for listener in self.listeners:
            listener(event)

    @contextmanager
    def watching(self) -> Iterator[asyncio.Queue[Event]]:
        """It starts with each volume's state. A reader that falls far behind misses events."""
        events: asyncio.Queue[Event] = asyncio.Queue()

        def add(event: Event) -> None:
            if events.qsize() < _MAX_BACKLOG:
                events.put_nowait(event)

        self._report()
        now = iso_time(self._venus.host.now_ns())
        for reporter in self._reporters.values():
            add(Event(now, "state", reporter.state()))
        self.listeners.append(add)
        self._watchers += 1
        self._worker.wake()
        try:
            yield events
        finally:
            self._watchers -= 1
            self.listeners.remove(add)

    async def _look(self) -> float:
        self._report()
        return _LOOK_S if self._watchers else _IDLE_LOOK_S

    def _report(self) -> None:
        for volume in self._venus.volumes:
            if volume.id not in self._reporters:
                self._reporters[volume.id] = _Reporter(self._venus, volume, self.tell)
            self._reporters[volume.id].look(bool(self._watchers))

    def _on_conflict(self, id: int, old: ConflictView | None, new: ConflictView | None) -> None:
        if (conflict := new or old) and not (old and new):
            path = conflict_path(self._venus, self._venus.volumes.get(id), conflict)
            devices = " and ".join(version.author.device for version in conflict.versions)
            if new is None:
                self.tell("settled", "no longer in conflict", path)
            elif len(new.versions) > 1:
                self.tell("conflict", f"has versions from {devices}", path)
            else:
                self.tell("conflict", f"outlived a {new.kind.name.lower()}", path)


class _Reporter:
    """Of one volume. It looks at the log now and then, so that making a change costs nothing."""

    def __init__(
        self, venus: Venus, volume: Volume, tell: Callable[[str, str, bytes | None], None]
    ) -> None:
        self._venus = venus
        self._volume = volume
        self._log = volume.local.log
        self._tell = tell
        self._link = self._link_state()
        self._position = self._log.last_position
        self._refused: set[bytes] = set()
        self._may_be_refused = True
        volume.reintegrator.on_sent.append(self._on_sent)
        self._log.advanced.listen(self._on_advance)

    def state(self) -> str:
        unsent = plural(self._log.unacknowledged_count, "unsent change")
        return f"{self._volume.name} is {self._link_state()}, with {unsent}"

    def look(self, is_watched: bool) -> None:
        if self._link != (link := self._link_state()):
            self._link = link
            self._tell("state", self.state(), None)
        describer = Describer(self._venus, self._volume)
        if is_watched and self._position < self._log.last_position:
            for pending in [p for p in self._log.unacknowledged() if p.position > self._position]:
                change = describer.change(pending)
                self._tell("change", f"{change.action}, not sent yet", change.path)
        self._position = self._log.last_position
        if self._may_be_refused:
            self._may_be_refused = False
            waiting = list(self._log.unacknowledged())
            # A refused record is offered again and again, and is news only once.
            self._refused &= {pending.id for pending in waiting}
            for pending in waiting:
                if pending.refusal and pending.id not in self._refused:
                    self._refused.add(pending.id)
                    self._tell("refused", pending.refusal.message, describer.change(pending).path)

    def _link_state(self) -> str:
        return self._volume.policy.state().value

    def _on_advance(self) -> None:
        self._may_be_refused |= self._volume.attachment.session is not None

    def _on_sent(self, sent: Sent) -> None:
        if sent.records:
            what = f"{plural(sent.records, 'change')} ({humane_size(sent.content_bytes)})"
            self._tell("sent", f"{self._volume.name}: the server has {what}", None)
