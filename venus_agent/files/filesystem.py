"""Implements `vfs.FileSystem`: turns node and handle numbers into calls on the parts."""

import errno
import os
from collections.abc import Awaitable, Callable, Iterator

from cluster.volume.objects import TOP, Kind
from venus_agent.cache.room import Room
from venus_agent.errors import error
from venus_agent.files.attributes import AttributeOperations
from venus_agent.files.browsing import Browser
from venus_agent.files.handles import Handles
from venus_agent.files.names import NameOperations
from venus_agent.files.nodes import Life, Node, Nodes
from venus_agent.remote.preferences import Mode
from venus_agent.remote.servers import Servers
from venus_agent.vfs import (
    ROOT_NODE,
    AttributeChanges,
    Attributes,
    Caller,
    Entry,
    Listed,
    Opened,
    Space,
    Wait,
)
from venus_agent.volumes import Volumes


class Files:
    def __init__(
        self,
        nodes: Nodes,
        volumes: Volumes,
        servers: Servers,
        browser: Browser,
        names: NameOperations,
        attributes: AttributeOperations,
        handles: Handles,
        room: Room,
    ) -> None:
        self._nodes = nodes
        self._volumes = volumes
        self._servers = servers
        self._browser = browser
        self._names = names
        self._attributes = attributes
        self._room = room
        self._handles = handles
        self.open_listeners: list[Callable[[Node, int, int], None]] = []
        """Each hears of every attempt to open a file, with the flags and the caller's pid."""
        self.forget = nodes.forget
        self.read = handles.read
        self.write = handles.write
        self.flush = handles.flush
        self.fsync = handles.fsync
        self.release = handles.release

    def node(self, id: int) -> Node:
        if node := self._nodes.get(id):
            return node
        if id != ROOT_NODE:
            raise error(errno.ESTALE)
        if volume := self._volumes.root():
            return self._nodes.add_root(volume, TOP)
        raise Wait(self._servers.changed.wait) if self._servers.settling else error(errno.ETIMEDOUT)

    def lookup(self, parent: int, name: bytes) -> Entry | None:
        node = self._browser.lookup(self.node(parent), name)
        return self._entry(node) if node else None

    def getattr(self, node: int) -> Attributes:
        if node == ROOT_NODE and self._volumes.root() is None:
            return self._attributes.of_unknown_root(ROOT_NODE)
        return self._attributes.of(self.node(node))

    def setattr(self, node: int, changes: AttributeChanges, handle: int | None) -> Attributes:
        return self._attributes.change(self.node(node), changes, handle)

    def readlink(self, node: int) -> bytes:
        obj = self.node(node).object()
        if obj.kind is not Kind.SYMLINK:
            raise error(errno.EINVAL)
        return obj.target

    def readdir(self, node: int, cookie: int) -> Iterator[Listed]:
        return self._browser.readdir(self.node(node), cookie)

    def make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        caller: Caller,
        rdev: int = 0,
        target: bytes = b"",
    ) -> Entry:
        return self._entry(self._names.make(self.node(parent), name, mode, caller, rdev, target))

    def create(
        self, parent: int, name: bytes, mode: int, flags: int, caller: Caller
    ) -> tuple[Entry, Opened]:
        directory = self.node(parent)
        try:
            node, handle = self._names.create(directory, name, mode, caller)
        except FileExistsError:
            # The kernel took the name for absent, and another laptop has just made it.
            if flags & os.O_EXCL:
                raise
            raise error(errno.ESTALE) from None
        return self._entry(node), Opened(handle, keep_pages=True)

    def link(self, node: int, parent: int, name: bytes) -> Entry:
        return self._entry(self._names.link(self.node(node), self.node(parent), name))

    def unlink(self, parent: int, name: bytes) -> None:
        self._names.remove(self.node(parent), name, directory=False)

    def rmdir(self, parent: int, name: bytes) -> None:
        self._names.remove(self.node(parent), name, directory=True)

    def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int
    ) -> None:
        self._names.rename(self.node(parent), name, self.node(new_parent), new_name, flags)

    def open(self, node: int, flags: int, caller: Caller) -> Opened:
        found = self.node(node)
        for listener in self.open_listeners:
            listener(found, flags, caller.pid)
        # A node shows one version for good, so the kernel's pages for it are always right.
        return Opened(self._handles.open(found, flags, caller.pid), keep_pages=True)

    def fsyncdir(self, node: int) -> None:
        self._handles.make_durable(-node)

    def confirmation(self, node: int) -> Callable[[], Awaitable[object]] | None:
        if self._servers.preferences.has_strong_volume and (found := self._nodes.get(node)):
            return found.volume.confirm if found.volume.policy.mode is Mode.STRONG else None
        return None

    def getxattr(self, node: int, name: bytes) -> bytes:
        return self._attributes.get_xattr(self.node(node), name)

    def listxattr(self, node: int) -> list[bytes]:
        return self._attributes.list_xattrs(self.node(node))

    def setxattr(self, node: int, name: bytes, value: bytes, flags: int) -> None:
        self._attributes.set_xattr(self.node(node), name, value, flags)

    def removexattr(self, node: int, name: bytes) -> None:
        self._attributes.set_xattr(self.node(node), name, None)

    def statfs(self) -> Space:
        """Connected, what the root volume can still take. Otherwise, what the cache can."""
        root = self._volumes.root()
        if root and root.attachment.session and (space := root.prober.space):
            return Space(space.used_bytes + space.free_bytes, space.free_bytes)
        unsent_bytes = sum(volume.local.log.unacknowledged_bytes for volume in self._volumes)
        return Space(self._room.limit_bytes, max(self._room.limit_bytes - unsent_bytes, 0))

    def _entry(self, node: Node) -> Entry:
        attributes = self._attributes.of(node)
        node.lookups += 1
        return Entry(node.id, attributes, cacheable=node.life is not Life.ARCHIVED)
