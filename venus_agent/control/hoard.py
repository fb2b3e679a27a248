"""The handlers of `venus hoard` and `venus misses`."""

import asyncio
import os
from functools import partial

from cluster.volume.ids import ROOT
from cluster.volume.objects import Kind
from venus_agent.control.messages import hoard
from venus_agent.control.server import ControlServer, Note
from venus_agent.hoard import processes
from venus_agent.hoard.recording import Recording
from venus_agent.paths import is_within
from venus_agent.venus import Venus

_PROGRESS_S = 0.2
_SLICE = 200


class Hoarding:
    def __init__(self, venus: Venus, mount: bytes, control: ControlServer) -> None:
        self._venus = venus
        self._recordings: dict[int, asyncio.Event] = {}
        venus.walker.mount = mount
        venus.notices.append(venus.walker.notices)
        venus.misses.program_of = processes.program_of
        control.add(hoard.EDIT_HOARD, self._edit)
        control.add(hoard.LIST_HOARD, self._list)
        control.add(hoard.WALK_HOARD, self._walk)
        control.add(hoard.VERIFY_HOARD, self._verify)
        control.add(hoard.RECORD, self._record)
        control.add(hoard.END_RECORDING, self._end_recording)
        control.add(hoard.LIST_CACHED, self._list_cached)
        control.add(hoard.LIST_MISSES, self._list_misses)
        control.add(hoard.FORGET_MISSES, self._forget_misses)
        control.add(hoard.SET_MISSES_WAIT, self._set_misses_wait)

    async def _edit(self, edit: hoard.Edit, note: Note) -> list[bytes]:
        unknown = self._venus.hoard.edit(edit.add, edit.delete, edit.clear)
        if edit.automatic is not None:
            self._venus.hoard.set_automatic(edit.automatic)
        return unknown

    async def _list(self, _: None, note: Note) -> hoard.Entries:
        return hoard.Entries(list(self._venus.hoard.all()), self._venus.hoard.is_automatic)

    async def _walk(self, _: None, note: Note) -> hoard.Report:
        await self._venus.servers.probe()
        walk = asyncio.create_task(self._venus.walker.walk())
        try:
            while not (await asyncio.wait([walk], timeout=_PROGRESS_S))[0]:
                await note(self._venus.walker.progress)
        finally:
            walk.cancel()
        return walk.result()

    async def _verify(self, _: None, note: Note) -> hoard.Report:
        return await self._venus.walker.verify()

    async def _record(self, pid: int, note: Note) -> list[bytes]:
        recording = Recording(self._venus.volumes, partial(processes.descends_from, ancestor=pid))
        listeners = self._venus.files.open_listeners
        ended = self._recordings[pid] = asyncio.Event()
        listeners.append(recording.opening)
        try:
            await note(None)
            await ended.wait()
        finally:
            listeners.remove(recording.opening)
            del self._recordings[pid]
        return recording.paths()

    async def _end_recording(self, pid: int, note: Note) -> None:
        if ended := self._recordings.get(pid):
            ended.set()

    async def _list_cached(self, top: bytes, note: Note) -> list[hoard.Cached]:
        volumes, contents = self._venus.volumes, self._venus.cache.contents
        found = []
        stack = [(root, ROOT, b"")] if (root := volumes.root()) else []
        opened, entered = {volume.id: volume for volume in volumes}, set()
        while stack:
            volume, directory, above = stack.pop()
            entered.add(volume.id)
            for count, (name, entry) in enumerate(volume.tree.entries(directory)):
                if count % _SLICE == 0:
                    await asyncio.sleep(0)
                obj, path = volume.tree.object(entry.fid), os.path.join(above, name)
                if obj is None or not (is_within(path, top) or is_within(top, path)):
                    continue
                if obj.kind is Kind.DIRECTORY:
                    stack.append((volume, obj.fid, path))
                elif obj.kind is Kind.MOUNT_POINT and int(obj.target) in opened.keys() - entered:
                    stack.append((opened[int(obj.target)], ROOT, path))
                elif obj.kind is Kind.FILE and contents.is_complete(obj.content):
                    found.append(hoard.Cached(path, obj.content.size))
        return sorted(found, key=lambda cached: cached.path)

    async def _list_misses(self, _: None, note: Note) -> hoard.MissList:
        return hoard.MissList(self._venus.misses.all(), self._venus.misses.waits)

    async def _forget_misses(self, paths: list[bytes], note: Note) -> None:
        self._venus.misses.forget(paths)

    async def _set_misses_wait(self, waits: bool, note: Note) -> None:
        self._venus.misses.set_waits(waits)
