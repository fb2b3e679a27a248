"""The nodes that the kernel holds, and what happens to them when another laptop makes a change.

A node of a file shows one version of it. When a new version arrives, the name gets a new node with
the same inode number, and readers of the old node keep what they opened. But while the file is
locked or open for writing, its node stays, so that all local programs share it.
"""

import asyncio
import errno
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import Kind, Object, Place
from venus_agent.cache.drafts import Draft
from venus_agent.errors import error
from venus_agent.vfs import ROOT_NODE, KernelCache
from venus_agent.volume import Volume


class Folder(Protocol):
    """A directory beneath `.codetta`."""

    def items(self) -> "dict[bytes, Item]":
        """May raise `Wait`."""


class Item(NamedTuple):
    volume: Volume
    object: Object
    place: Place
    """Where a server can check the right to read it."""
    snapshot: str = ""
    folder: Folder | None = None


class Life(Enum):
    LINKED = auto()
    UNBORN = auto()
    """Created, and still being written. No record tells of it yet."""
    UNLINKED = auto()
    """By a program on this laptop."""
    REMOVED = auto()
    """By another laptop."""
    RETIRED = auto()
    """It shows a version that is no longer the file's."""
    ARCHIVED = auto()
    """Read-only, beneath `.codetta`."""


@dataclass(slots=True, eq=False)
class OpenFile:
    base: Object
    """The version that the node shows, beneath the draft."""
    readers: int = 0
    writers: int = 0
    draft: Draft | None = None
    folding: asyncio.Event | None = None
    """Until this is set, the draft is being read by a thread and must not change."""
    is_interrupted: bool = False
    """A crash caught it in mid-write. It stays on this laptop until it is next saved."""
    must_survive: bool = False
    """It had unsaved writes when another laptop removed it."""
    opened_at: Place | None = None
    read_ahead_to: int = 0
    directory_mtime_ns: int | None = None
    """What a program gave the directory of an unborn file, whose record must not undo that."""


@dataclass(slots=True, eq=False)
class Node:
    id: int
    volume: Volume
    fid: Fid
    inode: int
    place: Place
    lookups: int = 0
    life: Life = Life.LINKED
    private: Object | None = None
    """Stands in for the cached row, unless the node is LINKED."""
    file: OpenFile | None = None
    folder: Folder | None = None
    snapshot: str = ""

    def object(self) -> Object:
        obj = self.private or self.volume.tree.object(self.fid)
        if obj is None:
            raise error(errno.ESTALE)
        return obj


class Nodes:
    """Implements the cached trees' `Observer`."""

    def __init__(self, kernel: KernelCache) -> None:
        self.kernel = kernel
        self._by_id: dict[int, Node] = {}
        self._current: dict[tuple[int, Fid], Node] = {}
        self._unborn: dict[tuple[int, Fid], dict[bytes, Node]] = {}
        self._archived: dict[int, Node] = {}
        self._last_id = ROOT_NODE
        self.open: dict[int, Node] = {}
        """Those that have an `OpenFile`."""

    def get(self, id: int) -> Node | None:
        return self._by_id.get(id)

    def current(self, volume: int, fid: Fid) -> Node | None:
        return self._current.get((volume, fid))

    def add_root(self, volume: Volume, place: Place) -> Node:
        node = Node(ROOT_NODE, volume, ROOT, inode_of(volume.id, ROOT), place, lookups=1)
        self._by_id[ROOT_NODE] = self._current[volume.id, ROOT] = node
        self.kernel.invalidate_node(ROOT_NODE, content=False)
        return node

    def node_for(self, volume: Volume, fid: Fid, place: Place) -> Node:
        node = self._current.get((volume.id, fid))
        if node is None:
            node = self._current[volume.id, fid] = self.add(volume, fid, place)
        node.place = place
        return node

    def add(self, volume: Volume, fid: Fid, place: Place) -> Node:
        """A node that no name leads to yet."""
        self._last_id += 1
        node = self._by_id[self._last_id] = Node(
            self._last_id, volume, fid, inode_of(volume.id, fid), place
        )
        return node

    def archived(self, item: Item, inode: int) -> Node:
        node = self._archived.get(inode)
        if node is None or node.private != item.object:
            node = self._archived[inode] = self.add(item.volume, item.object.fid, item.place)
            node.inode, node.life, node.private = inode, Life.ARCHIVED, item.object
            node.snapshot, node.folder = item.snapshot, item.folder
        return node

    def unborn_in(self, volume: int, directory: Fid) -> dict[bytes, Node] | None:
        return self._unborn.get((volume, directory))

    def conceive(self, node: Node, obj: Object) -> None:
        node.life, node.private = Life.UNBORN, obj
        self._unborn.setdefault((node.volume.id, node.place.directory), {})[node.place.name] = node

    def reconceive(self, node: Node) -> None:
        """Gives an unborn file a new fid. The kernel must not have seen it yet."""
        volume = node.volume
        fid = volume.recorder.writer.fid()
        self._current[volume.id, fid] = self._current.pop((volume.id, node.fid))
        node.fid, node.inode = fid, inode_of(volume.id, fid)
        node.private = replace(node.object(), fid=fid)

    def link(self, node: Node) -> None:
        """The cached tree now has a row for what the node shows."""
        self._leave_unborn(node)
        other = self._current.get((node.volume.id, node.fid))
        if other and other is not node:
            self.detach(other, Life.RETIRED, other.file.base if other.file else other.object())
            self._invalidate_names(other, other.object())
        node.life, node.private = Life.LINKED, None
        self._current[node.volume.id, node.fid] = node

    def detach(self, node: Node, life: Life, obj: Object) -> None:
        self._leave_unborn(node)
        node.life = life
        node.private = obj if life is Life.RETIRED else replace(obj, links=())
        if self._current.get((node.volume.id, node.fid)) is node:
            del self._current[node.volume.id, node.fid]

    def forget(self, id: int, count: int) -> None:
        if node := self._by_id.get(id):
            node.lookups -= count
            self.collect(node)

    def collect(self, node: Node) -> None:
        if node.lookups <= 0 and node.file is None and node.id != ROOT_NODE:
            self._by_id.pop(node.id, None)
            if self._archived.get(node.inode) is node:
                del self._archived[node.inode]
            if self._current.get((node.volume.id, node.fid)) is node:
                del self._current[node.volume.id, node.fid]

    def retire_if_outdated(self, node: Node) -> None:
        """Call when a reason to keep the node may have ended."""
        file = node.file
        if file and node.life is Life.LINKED and not file.writers and not file.draft:
            current = node.volume.tree.object(node.fid)
            if current and current.content != file.base.content and not self._is_shared(node):
                self.detach(node, Life.RETIRED, file.base)
                self._invalidate_names(node, current)

    def object_changed(self, volume: int, old: Object, new: Object | None) -> None:
        node = self._current.get((volume, old.fid))
        if node is None or node.life is not Life.LINKED:
            return
        file = node.file
        if new is None:
            if file:
                file.must_survive = file.draft is not None
                file.is_interrupted = False  # no name is left by which to save it again
            self.detach(node, Life.REMOVED, file.base if file else old)
            self._invalidate_names(node, old)
        elif new.content == (file.base if file else old).content:
            if file:
                file.base = new
        elif not self._is_shared(node):
            self.detach(node, Life.RETIRED, file.base if file else old)
            self._invalidate_names(node, old)
        self.kernel.invalidate_node(node.id, content=False)

    def object_merged(self, volume: int, fid: Fid, into: Fid) -> None:
        node = self._current.get((volume, fid))
        if node is None or (volume, into) in self._current or node.life is not Life.LINKED:
            return
        merged = node.volume.tree.object(into)
        if merged and (
            merged.kind is Kind.DIRECTORY
            or (node.file and merged.content == node.file.base.content)
        ):
            self._current[volume, into] = self._current.pop((volume, fid))
            node.fid = into
            if node.file:
                node.file.base = merged
            self.kernel.invalidate_node(node.id, content=merged.kind is Kind.DIRECTORY)

    def name_changed(self, volume: int, place: Place) -> None:
        if directory := self._current.get((volume, place.directory)):
            self.kernel.invalidate_entry(directory.id, place.name)
            self.kernel.invalidate_node(directory.id, content=True)

    def _is_shared(self, node: Node) -> bool:
        file = node.file
        if file is None:
            return False
        return bool(
            file.writers or file.draft or (file.readers and self.kernel.is_locked(node.inode))
        )

    def _invalidate_names(self, node: Node, obj: Object) -> None:
        for place in dict.fromkeys((node.place, *obj.links)):
            if place.name and (directory := self._current.get((node.volume.id, place.directory))):
                self.kernel.invalidate_entry(directory.id, place.name)

    def _leave_unborn(self, node: Node) -> None:
        if node.life is Life.UNBORN:
            key = node.volume.id, node.place.directory
            del self._unborn[key][node.place.name]
            if not self._unborn[key]:
                del self._unborn[key]


def inode_of(volume: int, fid: Fid) -> int:
    """The same at every mount. Writer ids are random, so their counters do not meet."""
    number = int.from_bytes(fid[:8]) + int.from_bytes(fid[8:]) + volume * 0x9E3779B97F4A7C15
    return number % ((1 << 63) - 2) + 2
