"""Recording a trace: every open for reading, and every record before the log optimises it."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from cluster.volume.objects import TOP, Kind, Place
from cluster.volume.records import Create, Link, Remove, Rename, SetAttributes, Store, TreeRecord
from venus_agent.errors import CommandError
from venus_agent.files.nodes import Life, Node
from venus_agent.trace.events import HEADER, Event, Operation, encode
from venus_agent.venus import Venus

_FLUSH_S = 0.2
_MAX_UNTOLD_BYTES = 32 * 1024 * 1024
_MAKERS = {Kind.FILE: Operation.WRITE, Kind.DIRECTORY: Operation.MKDIR}


class Tracer:
    def __init__(self, venus: Venus) -> None:
        self._venus = venus
        self._now_s = asyncio.get_running_loop().time
        self._started_s = self._now_s()
        self._untold = bytearray(HEADER)
        self._ended = asyncio.Event()
        self._waiting_opens: set[tuple[int, int]] = set()

    def end(self) -> None:
        self._ended.set()

    async def run(self, tell: Callable[[bytes], Awaitable[None]]) -> None:
        venus = self._venus
        venus.files.open_listeners.append(self._on_open)
        venus.record_listeners.append(self._on_record)
        try:
            while not self._ended.is_set():
                await self._flush(tell)
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._ended.wait(), _FLUSH_S)
            await venus.kernel.settle()
            await venus.publisher.idle()
            await self._flush(tell)
        finally:
            venus.files.open_listeners.remove(self._on_open)
            venus.record_listeners.remove(self._on_record)

    async def _flush(self, tell: Callable[[bytes], Awaitable[None]]) -> None:
        if len(self._untold) > _MAX_UNTOLD_BYTES:
            raise CommandError("the trace was not written as fast as it grew, so it ends early")
        if self._untold:
            lines, self._untold = bytes(self._untold), bytearray()
            await tell(lines)

    def _on_open(self, node: Node, flags: int, pid: int) -> None:
        if node.life is Life.LINKED and flags & os.O_ACCMODE != os.O_WRONLY:
            content = node.object().content
            # The open of a file that is not cached is repeated once it has arrived.
            if (node.id, pid) in self._waiting_opens:
                self._waiting_opens.remove((node.id, pid))
            elif not flags & os.O_TRUNC:
                self._add(Operation.READ, node.volume.id, node.place, size=content.size)
                if not self._venus.cache.contents.is_complete(content):
                    self._waiting_opens.add((node.id, pid))

    def _on_record(self, volume: int, record: TreeRecord) -> None:
        """The tree does not show the record yet."""
        tree = self._venus.volumes.get(volume).tree
        if isinstance(record, Create):
            operation = _MAKERS.get(record.kind, Operation.SYMLINK)
            self._add(operation, volume, record.place, size=record.content.size)
            return
        place, obj = record.seen.place, tree.object(record.seen.fid)
        if obj is None or place == TOP:
            return
        was = {"size": obj.content.size, "is_directory": obj.kind is Kind.DIRECTORY}
        match record:
            case Store():
                sizes = {"size": record.content.size, "replaced_size": obj.content.size}
                self._add(Operation.WRITE, volume, place, **sizes)
            case SetAttributes():
                self._add(Operation.TOUCH, volume, place, **was)
            case Remove():
                self._add(Operation.REMOVE, volume, place, **was)
            case Link():
                self._add(Operation.LINK, volume, place, to=self._path(volume, record.to), **was)
            case Rename():
                target, to = tree.at(record.to), self._path(volume, record.to)
                size = target.content.size if target and target.kind is Kind.FILE else None
                self._add(Operation.RENAME, volume, place, to=to, replaced_size=size, **was)

    def _add(self, operation: Operation, volume: int, place: Place, **fields: Any) -> None:
        if len(self._untold) <= _MAX_UNTOLD_BYTES:
            time_s = round(self._now_s() - self._started_s, 3)
            self._untold += encode(Event(time_s, operation, self._path(volume, place), **fields))

    def _path(self, volume: int, place: Place) -> str:
        return os.fsdecode(self._venus.volumes.path(volume, place))
