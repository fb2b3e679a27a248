"""Files that are being written, and so are not yet part of any record.

A draft is a base version plus a log of writes, in a file of checked frames. So each write survives
a kill as it returns, a power cut leaves a state that the program really had, and a small change
to a huge file costs only its own size.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from enum import IntEnum
from typing import Protocol

from msgspec import msgpack

from cluster.host import File, Host
from cluster.volume.objects import Content, Object, Place, Value
from cluster.volume.state import decode_object
from venus_agent.cache.contents import Contents
from venus_agent.cache.database import CacheDatabase
from venus_agent.cache.frames import FrameFile

_FOLDER = "drafts"
_SPARE_FILES = 8
_REUSABLE_BYTES = 256 * 1024
_MAX_WRITES = 50_000
_MAX_WASTE_BYTES = 64 * 1024 * 1024


class Event(IntEnum):
    WRITE = 0
    TRUNCATE = 1
    TOUCH = 2
    DESCRIBE = 3
    FLUSH = 4
    STILL_OPEN = 5
    """The flush before it came from a duplicate descriptor."""
    RELEASE = 6
    UNLINK = 7


class DraftHeader(Value, frozen=True):
    salt: bytes
    volume: int
    place: Place
    object: Object
    """The version that the writer opened."""
    base: Content
    mtime_ns: int
    unborn: bool
    """No record has created the file yet."""
    transaction: int = 0
    """The one to which it is private, if any."""


class Bases(Protocol):
    def read(self, content: Content, offset: int, size: int) -> bytes: ...


class Draft:
    def __init__(self, slot: int, header: DraftHeader, file: File, contents: Bases) -> None:
        self.slot = slot
        self.header = header
        self.object = header.object
        self.base = header.base
        self.size = self.base_end = header.base.size
        """Truncation lowers `base_end`: beyond it, what was not written is zeros."""
        self.mtime_ns = header.mtime_ns
        self.changed_ns = 0
        self.last_event = Event.STILL_OPEN
        self.is_unlinked = False
        self.frames = FrameFile(file, header.salt)
        self.synced_bytes = 0
        self._contents = contents
        self._starts: list[int] = []
        self._runs: list[tuple[int, int]] = []  # each one's end, and its place in the frame file

    @property
    def is_bloated(self) -> bool:
        return len(self._runs) > _MAX_WRITES or self.frames.end > self.size * 2 + _MAX_WASTE_BYTES

    @property
    def was_closed(self) -> bool:
        """Whether a crash found it whole. A shell closes a duplicate before it writes anything."""
        if self.last_event is Event.FLUSH:
            return bool(self.size) or self.header.unborn
        return self.last_event is Event.RELEASE

    def write(self, offset: int, data: bytes | memoryview, now_ns: int) -> None:
        source = self.frames.append(data, Event.WRITE, offset, now_ns)
        self._happened(Event.WRITE, offset, now_ns, len(data), source)

    def mark(self, event: Event, size: int = 0, mtime_ns: int = 0) -> None:
        self.frames.append(b"", event, size, mtime_ns)
        self._happened(event, size, mtime_ns, 0, 0)

    def describe(self, obj: Object) -> None:
        """Sets the attributes with which an unborn file will be created."""
        self.frames.append(msgpack.encode(obj), Event.DESCRIBE)
        self.object = obj

    def replay(self) -> None:
        for kind, first, second, body, source in self.frames.replay():
            if kind == Event.DESCRIBE:
                self.object = decode_object(body)
            else:
                self._happened(Event(kind), first, second, len(body), source)

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self.size)
        pieces = []
        for start, stop, source in self._written(offset, end):
            if offset < start:
                pieces.append(self._unwritten(offset, start))
            pieces.append(self.frames.file.read(source, stop - start))
            offset = stop
        if offset < end:
            pieces.append(self._unwritten(offset, end))
        return b"".join(pieces)

    def next_write(self, offset: int) -> int:
        """Where, from `offset` on, the first written byte is; the size if there is none."""
        return next(self._written(offset, self.size), (self.size,))[0]

    def _happened(self, event: Event, offset: int, now_ns: int, length: int, source: int) -> None:
        if event is Event.WRITE:
            at = self._clear(offset, offset + length)
            self._starts.insert(at, offset)
            self._runs.insert(at, (offset + length, source))
            self.size = max(self.size, offset + length)
        elif event is Event.TRUNCATE:
            self._clear(offset, max(offset, self.size))
            self.size = offset
            self.base_end = min(self.base_end, offset)
        if event <= Event.TOUCH:
            self.mtime_ns = now_ns
        if event < Event.TOUCH:
            self.changed_ns = now_ns
        self.is_unlinked |= event is Event.UNLINK
        self.last_event = event

    def _clear(self, start: int, end: int) -> int:
        """Forgets what was written in a range. Returns where a run for that range belongs."""
        if not self._runs or self._runs[-1][0] <= start:
            return len(self._runs)
        first = max(bisect_right(self._starts, start) - 1, 0)
        last = bisect_left(self._starts, end)
        kept = []
        for begin, (stop, source) in zip(
            self._starts[first:last], self._runs[first:last], strict=True
        ):
            if begin < start:
                kept.append((begin, (min(stop, start), source)))
            if stop > end:
                kept.append((end, (stop, source + end - begin)))
        self._starts[first:last] = [begin for begin, _ in kept]
        self._runs[first:last] = [run for _, run in kept]
        return bisect_left(self._starts, start)

    def _written(self, start: int, end: int) -> Iterator[tuple[int, int, int]]:
        for at in range(max(bisect_right(self._starts, start) - 1, 0), len(self._starts)):
            begin, (stop, source) = self._starts[at], self._runs[at]
            if begin >= end or start >= end:
                return
            if stop > start:
                skipped = max(start - begin, 0)
                yield begin + skipped, min(stop, end), source + skipped

    def _unwritten(self, start: int, end: int) -> bytes:
        inherited = min(end, self.base_end) - start
        data = self._contents.read(self.base, start, inherited) if inherited > 0 else b""
        return data.ljust(end - start, b"\0")


class Drafts:
    """A draft exists while its row does, so it ends in the same change that publishes it.

    Its file is then used for another: making one costs more than a small save's other work.
    """

    def __init__(self, host: Host, database: CacheDatabase, contents: Contents) -> None:
        self._host = host
        self._db = database
        self._contents = contents
        self._live: dict[int, Draft] = {}
        self._spare: list[tuple[int, File]] = []
        self._ended: list[tuple[int, int, FrameFile]] = []  # each with the checkpoint it awaits
        self._slots = 0
        self._has_new_files = True
        database.on_checkpoint.append(self._unsynced)

    @property
    def used_bytes(self) -> int:
        return sum(frames.end for frames in self._files())

    def all(self) -> list[Draft]:
        return list(self._live.values())

    def recover(self) -> None:
        for slot, header in self._db.rows("SELECT slot, header FROM drafts ORDER BY slot"):
            file = self._host.disk.open(f"{_FOLDER}/{slot}", create=True)
            draft = Draft(slot, msgpack.decode(header, type=DraftHeader), file, self._contents)
            draft.replay()
            draft.synced_bytes = -1
            self._live[slot] = draft
        for name in self._host.disk.list(_FOLDER):
            slot = int(name) if name.isdecimal() else 0
            self._slots = max(self._slots, slot)
            if slot and slot not in self._live:
                # Its end may be only in the journal, which a power cut can still take.
                frames = FrameFile(self._host.disk.open(f"{_FOLDER}/{slot}"), b"")
                self._ended.append((self._db.checkpoints + 1, slot, frames))

    def begin(self, header: DraftHeader) -> Draft:
        """`header.salt` must be new."""
        if self._spare:
            slot, file = self._spare.pop()
        else:
            self._slots += 1
            slot, file = self._slots, self._host.disk.open(f"{_FOLDER}/{self._slots}", create=True)
            self._has_new_files = True
        with self._db:
            self._db.write("INSERT INTO drafts VALUES (?, ?)", (slot, msgpack.encode(header)))
        draft = self._live[slot] = Draft(slot, header, file, self._contents)
        return draft

    def end(self, draft: Draft) -> None:
        """Part of a change. Call `recycle` once that has succeeded."""
        self._db.write("DELETE FROM drafts WHERE slot = ?", (draft.slot,))

    def recycle(self, draft: Draft) -> None:
        del self._live[draft.slot]
        if draft.synced_bytes:
            # A power cut could still bring back its row, and then its bytes must be there.
            self._ended.append((self._db.checkpoints + 1, draft.slot, draft.frames))
        else:
            self._free(draft.slot, draft.frames)

    def tidy(self) -> None:
        """Call after a checkpoint."""
        while self._ended and self._ended[0][0] <= self._db.durable:
            self._free(*self._ended.pop(0)[1:])

    def close(self) -> None:
        for frames in self._files():
            frames.file.close()
        for _, file in self._spare:
            file.close()

    def _files(self) -> list[FrameFile]:
        return [draft.frames for draft in self._live.values()] + [each[2] for each in self._ended]

    def _free(self, slot: int, frames: FrameFile) -> None:
        if len(self._spare) < _SPARE_FILES and 0 < frames.end <= _REUSABLE_BYTES:
            self._spare.append((slot, frames.file))
        else:
            frames.file.close()
            self._host.disk.remove(f"{_FOLDER}/{slot}")

    def _unsynced(self) -> Callable[[], None]:
        slots = []
        for draft in self._live.values():
            if draft.frames.end != draft.synced_bytes:
                slots.append(draft.slot)
            draft.synced_bytes = draft.frames.end or -1
        has_new_files = bool(slots) and self._has_new_files
        self._has_new_files &= not slots
        disk = self._host.disk

        def sync() -> None:
            for slot in slots:
                with suppress(FileNotFoundError), closing(disk.open(f"{_FOLDER}/{slot}")) as file:
                    file.sync()
            if has_new_files:
                disk.sync_folder(_FOLDER)

        return sync
