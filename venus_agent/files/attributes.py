"""Attributes: what `stat` shows, and changing modes, owners, times, sizes and `user.*` values."""

import errno
import os
import stat
from typing import Any

from msgspec.structs import replace

from cluster.host import Host
from cluster.volume import acl
from cluster.volume.ids import ROOT
from cluster.volume.limits import MAX_NAME_BYTES, MAX_XATTR_BYTES
from cluster.volume.objects import Kind, Object
from venus_agent.cache.drafts import Event
from venus_agent.cache.room import Room
from venus_agent.errors import error
from venus_agent.files.access import quiet, require
from venus_agent.files.handles import Handles
from venus_agent.files.nodes import Life, Node, Nodes
from venus_agent.settings import Settings
from venus_agent.vfs import AttributeChanges, Attributes

FILE_TYPES = {
    Kind.FILE: stat.S_IFREG,
    Kind.DIRECTORY: stat.S_IFDIR,
    Kind.MOUNT_POINT: stat.S_IFDIR,
    Kind.SYMLINK: stat.S_IFLNK,
    Kind.FIFO: stat.S_IFIFO,
    Kind.SOCKET: stat.S_IFSOCK,
    Kind.CHARACTER_DEVICE: stat.S_IFCHR,
    Kind.BLOCK_DEVICE: stat.S_IFBLK,
}

_LATEST_NS = (1 << 63) - 1


class AttributeOperations:
    def __init__(
        self, nodes: Nodes, handles: Handles, room: Room, host: Host, settings: Settings
    ) -> None:
        self._nodes = nodes
        self._handles = handles
        self._room = room
        self._now_ns = host.now_ns
        self._owner = settings.owner

    def of(self, node: Node) -> Attributes:
        obj = node.private or node.volume.tree.object(node.fid)
        if obj is None:
            if node.fid != ROOT:
                raise error(errno.ESTALE)
            return self.of_unknown_root(node.inode)
        size, mtime_ns, ctime_ns = obj.content.size, obj.mtime_ns, obj.ctime_ns
        nlink = len(obj.links)
        if file := node.file:
            if file.draft:
                size, mtime_ns = file.draft.size, file.draft.mtime_ns
                ctime_ns = max(ctime_ns, file.draft.changed_ns)
            elif file.base.content != obj.content:
                size, mtime_ns = file.base.content.size, file.base.mtime_ns
        elif obj.kind is Kind.DIRECTORY:
            size, nlink = 4096, nlink and max(obj.subdirectories, 0) + 2
            if unborn := self._nodes.unborn_in(node.volume.id, node.fid):
                # A file with no record yet has changed its directory all the same.
                created_ns = next(reversed(unborn.values())).object().ctime_ns
                if created_ns > ctime_ns:
                    mtime_ns = ctime_ns = created_ns
        elif obj.kind is Kind.SYMLINK:
            size = len(obj.target)
        uid, gid = self._owner or (obj.uid, obj.gid)
        mode = FILE_TYPES[obj.kind] | obj.mode
        return Attributes(
            node.inode, size, obj.atime_ns, mtime_ns, ctime_ns, mode, nlink, uid, gid, obj.rdev
        )

    def of_unknown_root(self, inode: int) -> Attributes:
        """The top of a volume that was never reached must still not make `ls` or `df` wait."""
        return Attributes(
            inode, 4096, 0, 0, 0, stat.S_IFDIR | 0o777, 2, *(self._owner or (0, 0)), 0
        )

    def change(self, node: Node, changes: AttributeChanges, handle: int | None) -> Attributes:
        if node.life is Life.ARCHIVED:
            raise error(errno.EROFS)
        quiet(node)
        fields = {name: value for name, value in changes._asdict().items() if value is not None}
        for name in ("atime_ns", "mtime_ns"):
            if name in fields:
                fields[name] = max(-_LATEST_NS, min(fields[name], _LATEST_NS))
        if self._owner:
            # All files show as the user's, so the stored owners are not theirs to see or change.
            fields.pop("uid", None)
            fields.pop("gid", None)
        if (size := fields.pop("size", None)) is not None:
            self._resize(node, size, handle)
        if node.file and node.file.draft and "mtime_ns" in fields:
            node.file.draft.mark(Event.TOUCH, mtime_ns=fields.pop("mtime_ns"))
            node.file.draft.changed_ns = self._now_ns()
            if node.file.writers:
                node.file.is_interrupted = False  # so that `touch` publishes what a crash has left
        if fields:
            self._set(node, fields)
        if "mtime_ns" in fields:
            for child in (self._nodes.unborn_in(node.volume.id, node.fid) or {}).values():
                assert child.file
                child.file.directory_mtime_ns = fields["mtime_ns"]
        return self.of(node)

    def get_xattr(self, node: Node, name: bytes) -> bytes:
        value = dict(self._xattrs(node)).get(name)
        if value is None:
            raise error(errno.ENODATA)
        return value

    def list_xattrs(self, node: Node) -> list[bytes]:
        return [name for name, _ in self._xattrs(node)]

    def set_xattr(self, node: Node, name: bytes, value: bytes | None, flags: int = 0) -> None:
        if node.life is Life.ARCHIVED:
            raise error(errno.EROFS)
        if not name.startswith(b"user."):
            raise error(errno.EOPNOTSUPP)
        if len(name) > MAX_NAME_BYTES:
            raise error(errno.ERANGE)
        quiet(node)
        xattrs = dict(node.object().xattrs)
        if name in xattrs and flags & os.XATTR_CREATE:
            raise error(errno.EEXIST)
        if name not in xattrs and (value is None or flags & os.XATTR_REPLACE):
            raise error(errno.ENODATA)
        xattrs[name] = value or b""
        if value is not None and sum(len(n) + len(v) for n, v in xattrs.items()) > MAX_XATTR_BYTES:
            raise error(errno.ENOSPC)
        self._set(node, {"xattrs": ((name, value),)})

    def _xattrs(self, node: Node) -> tuple[tuple[bytes, bytes], ...]:
        obj = node.private or node.volume.tree.object(node.fid)
        return obj.xattrs if obj else ()

    def _resize(self, node: Node, size: int, handle: int | None) -> None:
        if handle is not None:
            self._handles.truncate(node, size)
            return
        handle = self._handles.open(node, os.O_WRONLY | (0 if size else os.O_TRUNC))
        try:
            self._handles.truncate(node, size)
        finally:
            self._handles.release(handle)

    def _set(self, node: Node, fields: dict[str, Any]) -> None:
        volume = node.volume
        current = volume.tree.object(node.fid) if node.life in (Life.LINKED, Life.RETIRED) else None
        if current:
            place = volume.tree.place_of(current, node.place)
            require(
                volume,
                current.fid if current.kind is Kind.DIRECTORY else place.directory,
                acl.WRITE,
            )
            self._room.take_for_names()
            volume.recorder.set_attributes(current, place, **fields)
        elif node.private is None:
            raise error(errno.ETIMEDOUT if node.fid == ROOT else errno.ESTALE)
        if node.private:
            node.private = _changed(node.private, fields, self._now_ns())
            if node.life is Life.UNBORN and node.file and node.file.draft:
                node.file.draft.describe(node.private)


def _changed(obj: Object, fields: dict[str, Any], now_ns: int) -> Object:
    if "xattrs" in fields:
        merged = dict(obj.xattrs) | dict(fields["xattrs"])
        fields = {"xattrs": tuple(sorted(pair for pair in merged.items() if pair[1] is not None))}
    return replace(obj, ctime_ns=now_ns, **fields)
