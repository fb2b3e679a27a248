"""What a trace would cost offline. As in the papers, Venus's own log is the simulator."""

import asyncio
import os
import tempfile
from pathlib import Path

from msgspec import Struct, msgpack

from cluster.host import Host
from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import EMPTY, Content, Kind, Object, Place, root_directory
from cluster.volume.records import Origin, TreeRecord, new_content
from venus_agent.cache.store import Cache
from venus_agent.local import LocalVolume
from venus_agent.settings import Settings
from venus_agent.trace.events import Event, Operation
from venus_agent.trace.script import Script

_STEPS_PER_CHECKPOINT = 5000


class LogSize(Struct):
    records: int = 0
    size_bytes: int = 0
    """Of the records and their content, uncompressed."""

    def add(self, record: TreeRecord) -> None:
        self.records += 1
        self.size_bytes += len(msgpack.encode(record)) + new_content(record).size


class Report(Struct):
    duration_s: float
    references: int
    updates: int
    left_out: int
    cache_high_water_bytes: int
    unoptimised_log: LogSize
    optimised_log: LogSize


def report(script: Script) -> Report:
    with tempfile.TemporaryDirectory() as folder:
        raw, optimised = asyncio.run(_log_sizes(script, Host.real(Path(folder))))
    steps = script.steps
    duration_s = round(steps[-1].time_s - steps[0].time_s, 3) if steps else 0
    updates = sum(event.operation is not Operation.READ for event in steps)
    high_water_bytes = script.high_water_bytes
    return Report(
        duration_s, len(steps), updates, script.left_out, high_water_bytes, raw, optimised
    )


async def _log_sizes(script: Script, host: Host) -> tuple[LogSize, LogSize]:
    async def cannot_relieve() -> bool:
        return False

    cache = Cache(host, Settings(), cannot_relieve)
    try:
        local = LocalVolume(1, host, Origin("", ""), cache, _Unobserved(), [])
        stage = _Stage(local, host)
        for path, size in script.found:
            operation = Operation.MKDIR if size is None else Operation.WRITE
            stage.take(Event(0, operation, path, size=size or 0))
        local.log.drop(list(local.log.unacknowledged()))
        raw, optimised = LogSize(), LogSize()
        local.recorder.listeners.append(lambda _, record: raw.add(record))
        for count, event in enumerate(script.steps, 1):
            stage.take(event)
            if count % _STEPS_PER_CHECKPOINT == 0:
                await cache.checkpoint()
        for record in local.log.records():
            optimised.add(record)
        return raw, optimised
    finally:
        cache.close()


class _Stage:
    """Makes the records of a script's steps. Content is only a size and a name."""

    def __init__(self, local: LocalVolume, host: Host) -> None:
        self._tree = local.tree
        self._recorder = local.recorder
        self._host = host
        with local.cache.database:
            self._tree.put_object(root_directory(()))
            self._tree.set_listed(ROOT, complete=True)

    def take(self, event: Event) -> None:
        recorder, place = self._recorder, self._place(event.path)
        obj = self._tree.at(place)
        content = Content(event.size, self._host.rng.randbytes(32)) if event.size else EMPTY
        match event.operation, obj:
            case Operation.MKDIR, _:
                recorder.create(place, Kind.DIRECTORY, 0o755)
            case Operation.SYMLINK, _:
                recorder.create(place, Kind.SYMLINK, 0o777, target=b"target")
            case Operation.WRITE, None:
                recorder.create(place, Kind.FILE, 0o644, content=content)
            case Operation.WRITE, Object():
                recorder.store(obj, place, content, self._host.now_ns())
            case Operation.TOUCH, Object():
                recorder.set_attributes(obj, place, mtime_ns=self._host.now_ns())
            case Operation.REMOVE, Object():
                recorder.remove(obj, place)
            case Operation.LINK, Object():
                recorder.link(obj, place, self._place(event.to))
            case Operation.RENAME, Object():
                to = self._place(event.to)
                recorder.rename(obj, place, to, self._tree.at(to))

    def _place(self, path: str) -> Place:
        *parents, name = os.fsencode(path).split(b"/")
        directory = ROOT
        for parent in parents:
            entry = self._tree.entry(Place(directory, parent))
            assert entry
            directory = entry.fid
        return Place(directory, name)


class _Unobserved:
    def object_changed(self, volume: int, old: Object, new: Object | None) -> None: ...
    def object_merged(self, volume: int, fid: Fid, into: Fid) -> None: ...
    def name_changed(self, volume: int, place: Place) -> None: ...
