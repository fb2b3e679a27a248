"""The rescue index: the names of unsent work, and where its bytes lie, outside the database.

It is a file of checked frames, each a `Batch` that amends those before it. Chunks are found by
their place in the packs and checked against their hashes, so a stale index can miss a file but
never give wrong bytes.
"""

from contextlib import closing
from typing import NamedTuple

from msgspec import Struct, msgpack

from cluster.host import Disk, File
from cluster.host.database import FormatError
from cluster.volume.ids import Fid
from cluster.volume.objects import Object, Place, Value
from venus_agent.cache.drafts import DraftHeader
from venus_agent.cache.frames import FrameFile

FOLDER = "rescue"
NAME = f"{FOLDER}/index"
VERSION = 1
SALT = b"rescue index"
GENERATION = "rescue generation"
"""A fact in the database that is durable before a batch names it. A lower one proves a loss."""

Key = tuple[int, Fid]
"""A volume and an object in it."""


class DraftNote(Value, frozen=True):
    slot: int
    header: DraftHeader
    place: Place


class Batch(Struct, array_like=True):
    tops: dict[int, bytes]
    """Each volume's path from the top of the mount."""
    work: list[tuple[Key, Object | None]] = []
    folders: list[tuple[Key, Place]] = []
    chunks: list[tuple[bytes, tuple[int, int, int]]] = []
    """Each with its pack, start and length."""
    drafts: list[DraftNote] | None = None
    """All of them, if they have changed."""


class Index(NamedTuple):
    tops: dict[int, bytes]
    work: dict[Key, Object]
    folders: dict[Key, Place]
    chunks: dict[bytes, tuple[int, int, int]]
    drafts: list[DraftNote]

    def path(self, volume: int, place: Place) -> bytes:
        names = {b"": place.name}
        while place.directory not in names and (up := self.folders.get((volume, place.directory))):
            names[place.directory], place = up.name, up
        return b"/".join([self.tops.get(volume, b""), *reversed(names.values())]).lstrip(b"/")


class Untouched:
    """A file that reading frames must leave as it is, whatever follows the last good one."""

    def __init__(self, file: File) -> None:
        self.read, self.size, self.close = file.read, file.size, file.close

    def write(self, offset: int, data: bytes | memoryview) -> None:
        raise PermissionError("a rescue writes nothing")

    def truncate(self, size: int) -> None:
        pass

    def sync(self) -> None:
        pass


def read_index(disk: Disk) -> Index:
    """Empty if there is none."""
    index = Index({}, {}, {}, {}, [])
    for _, body in _frames(disk):
        batch = msgpack.decode(body, type=Batch)
        index.tops.update(batch.tops)
        for key, obj in batch.work:
            if obj:
                index.work[key] = obj
            else:
                index.work.pop(key, None)
        index.folders.update(batch.folders)
        index.chunks.update(batch.chunks)
        if batch.drafts is not None:
            index.drafts[:] = batch.drafts
    return index


def last_generation(disk: Disk) -> int:
    return max((generation for generation, _ in _frames(disk)), default=0)


def _frames(disk: Disk) -> list[tuple[int, bytes]]:
    if not disk.exists(NAME):
        return []
    with closing(disk.open(NAME)) as file:
        frames = list(FrameFile(Untouched(file), SALT).replay())
    if any(frame.first > VERSION for frame in frames):
        raise FormatError(f"{NAME} was written by a newer release: upgrade Codetta")
    return [(frame.second, frame.body) for frame in frames]
