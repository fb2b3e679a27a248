"""Stand-ins that let the ordinary file operations work on overlays instead of the cache."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

from cluster.volume.ids import Fid
from cluster.volume.objects import Kind, Object, Place
from cluster.volume.records import (
    Create,
    Remove,
    Seen,
    SetAttributes,
    Store,
    TreeRecord,
    new_content,
    sightings,
)
from cluster.volume.rules import apply
from venus_agent.cml.optimiser import Proposal
from venus_agent.cml.recorder import Recorder
from venus_agent.cml.vacancies import Vacancies
from venus_agent.transactions.model import Core
from venus_agent.transactions.overlay import Overlay
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes

Listener = Callable[[Overlay, TreeRecord], None]


class Write(NamedTuple):
    record: TreeRecord
    displaces: bool


class _NoVacancies(Vacancies):
    """A transaction never merges, so no new file need pass for an edit of an old one."""

    def note(self, place: Place, predecessor: Seen | None) -> None:
        pass


class PrivateRecorder(Recorder):
    """Shows each record in the overlay, and keeps it out of the log."""

    def __init__(self, core: Core, volume: Volume, listener: Listener) -> None:
        local = volume.local
        self.overlay = Overlay(core.cache.database, volume.tree)
        origin = volume.recorder.origin
        super().__init__(core.host, origin, core.cache, self.overlay, local.log, local.doubts)
        # One writer for all transactions keeps the servers' sets of applied ids small.
        self.writer = volume.recorder.writer
        self.vacancies = _NoVacancies()
        self.writes: list[Write] = []
        self._listener = listener

    def lasting_writes(self) -> list[Write]:
        """Without those on temporary files, which were only made, written and removed."""
        made = {r.fid for r, _ in self.writes if isinstance(r, Create) and r.kind is Kind.FILE}
        temporary = {fid for fid in made if self.overlay.object(fid) is None}
        for record, _ in self.writes:
            if not isinstance(record, Create | Store | SetAttributes | Remove):
                temporary -= {seen.fid for seen in sightings(record)}
        return [write for write in self.writes if _subject(write.record) not in temporary]

    def _submit(self, proposal: Proposal, ending: tuple[Object, Place] | None = None) -> None:
        record = proposal.record
        assert record is not None
        apply(self.overlay, record, self.origin)
        self._cache.evictor.pin(new_content(record))
        self.writes.append(Write(record, proposal.displaces))
        self._listener(self.overlay, record)


class PrivateVolumes(Volumes):
    """Each is the real volume, with its servers and fetchers, but for its tree and recorder."""

    def __init__(self, core: Core, listener: Listener) -> None:
        self.recorders: dict[int, PrivateRecorder] = {}
        self._core = core
        self._servers = core.servers
        self._listener = listener
        self._volumes = {}

    def __iter__(self) -> Iterator[Volume]:
        return iter(self._core.volumes)

    def get(self, id: int, mounted_at: tuple[int, Place] | None = None) -> Volume:
        real = self._core.volumes.get(id, mounted_at)
        if id not in self._volumes:
            recorder = self.recorders[id] = PrivateRecorder(self._core, real, self._listener)
            volume = self._volumes[id] = copy.copy(real)
            volume.tree, volume.recorder = recorder.overlay, recorder
        return self._volumes[id]


def _subject(record: TreeRecord) -> Fid:
    return record.fid if isinstance(record, Create) else record.seen.fid
