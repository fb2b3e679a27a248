"""Each request of the kernel, turned into a call on the file system.

A handler takes the node and the whole request, and returns the body of the reply, or None if the
request has no reply. After a `Wait` it runs again from its start.
"""

import errno
import os
import stat
import time
from collections.abc import Awaitable, Callable

from venus_agent.kernel import protocol as fuse
from venus_agent.kernel.listings import Listings
from venus_agent.kernel.nodes import Nodes
from venus_agent.kernel.protocol import IN_HEADER_BYTES, NUMBER_IN, Opcode
from venus_agent.vfs import (
    RENAME_EXCHANGE,
    RENAME_NOREPLACE,
    AttributeChanges,
    Caller,
    FileSystem,
    Opened,
)

Handler = Callable[[int, memoryview], bytes | None]

_BLOCK_BYTES = 4096
_LATEST_NS = 2**63 - 1

_CONFIRMED = (
    *(Opcode.SYMLINK, Opcode.MKNOD, Opcode.MKDIR, Opcode.LINK, Opcode.UNLINK, Opcode.RMDIR),
    *(Opcode.RENAME, Opcode.RENAME2, Opcode.FSYNC, Opcode.FSYNCDIR),
)


class Unconfirmed(Exception):
    """The call is done, and `body` is its reply, to be sent once `until()` has finished."""

    def __init__(self, body: bytes, until: Callable[[], Awaitable[object]]) -> None:
        self.body = body
        self.until = until


class Operations:
    def __init__(
        self, fs: FileSystem, nodes: Nodes, drop_attributes: Callable[[int], None]
    ) -> None:
        self._fs = fs
        self._nodes = nodes
        self._drop_attributes = drop_attributes

    def handlers(self) -> dict[int, Handler]:
        """The rest get ENOSYS, and the kernel falls back for good.

        For OPENDIR that means directories without handles, whose listings it caches.
        """
        listings = Listings(self._fs, self._nodes)
        handlers: dict[int, Handler] = {
            Opcode.LOOKUP: self._lookup,
            Opcode.FORGET: self._forget,
            Opcode.BATCH_FORGET: self._batch_forget,
            Opcode.GETATTR: self._getattr,
            Opcode.SETATTR: self._setattr,
            Opcode.READLINK: self._readlink,
            Opcode.READDIR: listings.readdir,
            Opcode.READDIRPLUS: listings.readdirplus,
            Opcode.SYMLINK: self._symlink,
            Opcode.MKNOD: self._mknod,
            Opcode.MKDIR: self._mkdir,
            Opcode.CREATE: self._create,
            Opcode.LINK: self._link,
            Opcode.UNLINK: self._unlink,
            Opcode.RMDIR: self._rmdir,
            Opcode.RENAME: self._rename,
            Opcode.RENAME2: self._rename2,
            Opcode.OPEN: self._open,
            Opcode.READ: self._read,
            Opcode.WRITE: self._write,
            Opcode.FALLOCATE: self._fallocate,
            Opcode.FLUSH: self._flush,
            Opcode.FSYNC: self._fsync,
            Opcode.FSYNCDIR: self._fsyncdir,
            Opcode.RELEASE: self._release,
            Opcode.GETXATTR: self._getxattr,
            Opcode.LISTXATTR: self._listxattr,
            Opcode.SETXATTR: self._setxattr,
            Opcode.REMOVEXATTR: self._removexattr,
            Opcode.STATFS: self._statfs,
        }
        return handlers | {opcode: self._confirming(handlers[opcode]) for opcode in _CONFIRMED}

    def _confirming(self, handler: Handler) -> Handler:
        confirmation = self._fs.confirmation

        def handle(node: int, request: memoryview) -> bytes | None:
            body = handler(node, request)
            if until := confirmation(node):
                raise Unconfirmed(body or b"", until)
            return body

        return handle

    def _lookup(self, parent: int, request: memoryview) -> bytes:
        entry = self._fs.lookup(parent, _name(request, IN_HEADER_BYTES))
        return self._nodes.absent(parent) if entry is None else self._nodes.entry(entry)

    def _forget(self, node: int, request: memoryview) -> None:
        (count,) = NUMBER_IN.unpack_from(request)
        self._nodes.forget(node, count)
        self._fs.forget(node, count)

    def _batch_forget(self, _: int, request: memoryview) -> None:
        for node, count in fuse.FORGET_ONE.iter_unpack(request[fuse.BATCH_FORGET_IN.size :]):
            self._nodes.forget(node, count)
            self._fs.forget(node, count)

    def _getattr(self, node: int, _: memoryview) -> bytes:
        return self._nodes.attributes(node, self._fs.getattr(node))

    def _setattr(self, node: int, request: memoryview) -> bytes:
        fields = fuse.SETATTR_IN.unpack_from(request)
        valid, handle, size, atime_s, mtime_s, atime_ns, mtime_ns, mode, uid, gid = fields
        now_ns = time.time_ns()
        atime_ns = now_ns if valid & fuse.FATTR_ATIME_NOW else _time_ns(atime_s, atime_ns)
        mtime_ns = now_ns if valid & fuse.FATTR_MTIME_NOW else _time_ns(mtime_s, mtime_ns)
        if valid & fuse.FATTR_MODE:
            mode = stat.S_IMODE(mode)
        else:
            mode = self._mode_without_set_id(node) if valid & fuse.FATTR_KILL_SUIDGID else None
        changes = AttributeChanges(
            size if valid & fuse.FATTR_SIZE else None,
            mode,
            uid if valid & fuse.FATTR_UID else None,
            gid if valid & fuse.FATTR_GID else None,
            atime_ns if valid & fuse.FATTR_ATIME else None,
            mtime_ns if valid & fuse.FATTR_MTIME else None,
        )
        attributes = self._fs.setattr(node, changes, handle if valid & fuse.FATTR_FH else None)
        return self._nodes.attributes(node, attributes)

    def _mode_without_set_id(self, node: int) -> int | None:
        """None if there is nothing to clear. Set-gid without group execution grants nothing."""
        mode = self._fs.getattr(node).mode
        set_id = stat.S_ISUID | stat.S_ISGID if mode & stat.S_IXGRP else stat.S_ISUID
        return stat.S_IMODE(mode) & ~set_id if mode & set_id else None

    def _clear_set_id(self, node: int, handle: int | None) -> None:
        if (mode := self._mode_without_set_id(node)) is not None:
            self._fs.setattr(node, AttributeChanges(mode=mode), handle)
            self._drop_attributes(node)

    def _readlink(self, node: int, _: memoryview) -> bytes:
        return self._fs.readlink(node)

    def _symlink(self, parent: int, request: memoryview) -> bytes:
        name, target = bytes(request[IN_HEADER_BYTES:-1]).split(b"\0")
        mode = stat.S_IFLNK | 0o777
        entry = self._fs.make(parent, _checked(name), mode, _caller(request), target=target)
        return self._nodes.entry(entry)

    def _mknod(self, parent: int, request: memoryview) -> bytes:
        mode, rdev = fuse.MKNOD_IN.unpack_from(request)
        name = _name(request, fuse.MKNOD_IN.size)
        return self._nodes.entry(self._fs.make(parent, name, mode, _caller(request), rdev))

    def _mkdir(self, parent: int, request: memoryview) -> bytes:
        (mode,) = fuse.MKDIR_IN.unpack_from(request)
        name = _name(request, fuse.MKDIR_IN.size)
        return self._nodes.entry(self._fs.make(parent, name, stat.S_IFDIR | mode, _caller(request)))

    def _create(self, parent: int, request: memoryview) -> bytes:
        flags, mode = fuse.CREATE_IN.unpack_from(request)
        name = _name(request, fuse.CREATE_IN.size)
        entry, opened = self._fs.create(parent, name, mode, flags, _caller(request))
        return self._nodes.entry(entry) + _opened(opened, flags)

    def _link(self, parent: int, request: memoryview) -> bytes:
        (node,) = NUMBER_IN.unpack_from(request)
        return self._nodes.entry(self._fs.link(node, parent, _name(request, NUMBER_IN.size)))

    def _unlink(self, parent: int, request: memoryview) -> bytes:
        self._fs.unlink(parent, _name(request, IN_HEADER_BYTES))
        return b""

    def _rmdir(self, parent: int, request: memoryview) -> bytes:
        self._fs.rmdir(parent, _name(request, IN_HEADER_BYTES))
        return b""

    def _rename(self, parent: int, request: memoryview) -> bytes:
        (new_parent,) = NUMBER_IN.unpack_from(request)
        return self._move(parent, new_parent, request[NUMBER_IN.size :], 0)

    def _rename2(self, parent: int, request: memoryview) -> bytes:
        new_parent, flags = fuse.RENAME2_IN.unpack_from(request)
        if flags & ~(RENAME_NOREPLACE | RENAME_EXCHANGE):
            raise OSError(errno.EINVAL, "whiteouts are not supported")
        return self._move(parent, new_parent, request[fuse.RENAME2_IN.size :], flags)

    def _move(self, parent: int, new_parent: int, names: memoryview, flags: int) -> bytes:
        name, new_name = bytes(names[:-1]).split(b"\0")
        self._fs.rename(parent, _checked(name), new_parent, _checked(new_name), flags)
        return b""

    def _open(self, node: int, request: memoryview) -> bytes:
        flags, fuse_flags = fuse.OPEN_IN.unpack_from(request)
        caller = _caller(request)
        # Before Linux 5.11 the kernel neither clears the bits here nor says whether we should.
        if flags & os.O_TRUNC and (fuse_flags & fuse.OPEN_KILL_SUIDGID or caller.uid != 0):
            self._clear_set_id(node, None)
        return _opened(self._fs.open(node, flags, caller), flags)

    def _read(self, _: int, request: memoryview) -> bytes:
        return self._fs.read(*fuse.READ_IN.unpack_from(request))

    def _write(self, node: int, request: memoryview) -> bytes:
        handle, offset, size, fuse_flags = fuse.WRITE_IN.unpack_from(request)
        if fuse_flags & fuse.WRITE_KILL_SUIDGID:
            self._clear_set_id(node, handle)
        self._fs.write(handle, offset, request[fuse.WRITE_IN.size :])
        return fuse.SIZE_OUT.pack(size)

    def _fallocate(self, node: int, request: memoryview) -> bytes:
        handle, offset, length, mode = fuse.FALLOCATE_IN.unpack_from(request)
        if mode:
            # ENOSYS would switch off the plain kind too.
            raise OSError(errno.EOPNOTSUPP, "only plain fallocate is supported")
        if _caller(request).uid != 0:
            self._clear_set_id(node, handle)
        if offset + length > self._fs.getattr(node).size:
            self._fs.setattr(node, AttributeChanges(size=offset + length), handle)
        return b""

    def _flush(self, _: int, request: memoryview) -> bytes:
        self._fs.flush(*NUMBER_IN.unpack_from(request))
        return b""

    def _fsync(self, _: int, request: memoryview) -> bytes:
        self._fs.fsync(*NUMBER_IN.unpack_from(request))
        return b""

    def _fsyncdir(self, node: int, _: memoryview) -> bytes:
        self._fs.fsyncdir(node)
        return b""

    def _release(self, _: int, request: memoryview) -> bytes:
        self._fs.release(*NUMBER_IN.unpack_from(request))
        return b""

    def _getxattr(self, node: int, request: memoryview) -> bytes:
        name = _xattr_name(bytes(request[fuse.XATTR_IN.size : -1]))
        return _fitted(self._fs.getxattr(node, name), request)

    def _listxattr(self, node: int, request: memoryview) -> bytes:
        return _fitted(b"".join(name + b"\0" for name in self._fs.listxattr(node)), request)

    def _setxattr(self, node: int, request: memoryview) -> bytes:
        _, flags = fuse.XATTR_IN.unpack_from(request)
        name, value = bytes(request[fuse.XATTR_IN.size :]).split(b"\0", 1)
        self._fs.setxattr(node, _xattr_name(name), value, flags)
        return b""

    def _removexattr(self, node: int, request: memoryview) -> bytes:
        self._fs.removexattr(node, _xattr_name(bytes(request[IN_HEADER_BYTES:-1])))
        return b""

    def _statfs(self, _node: int, _: memoryview) -> bytes:
        total, free = (size // _BLOCK_BYTES for size in self._fs.statfs())
        limits = (_BLOCK_BYTES, fuse.MAX_NAME_BYTES, _BLOCK_BYTES)
        return fuse.STATFS_OUT.pack(total, free, free, *limits)


def _caller(request: memoryview) -> Caller:
    return Caller._make(fuse.IN_CALLER.unpack_from(request))


def _name(request: memoryview, offset: int) -> bytes:
    return _checked(request[offset:-1].tobytes())


def _checked(name: bytes) -> bytes:
    if len(name) > fuse.MAX_NAME_BYTES:
        raise OSError(errno.ENAMETOOLONG, "a name is limited to 255 bytes")
    return name


def _xattr_name(name: bytes) -> bytes:
    # Unlike ENODATA, this tells `ls` and `cp` not to ask again about ACLs and labels.
    if not name.startswith(b"user."):
        raise OSError(errno.EOPNOTSUPP, "only user.* attributes are kept")
    return name


def _fitted(value: bytes, request: memoryview) -> bytes:
    """A program that offers no room is asking for the size."""
    room, _ = fuse.XATTR_IN.unpack_from(request)
    if not room:
        return fuse.SIZE_OUT.pack(len(value))
    if len(value) > room:
        raise OSError(errno.ERANGE, "the value does not fit")
    return value


def _opened(opened: Opened, flags: int) -> bytes:
    fuse_flags = fuse.FOPEN_KEEP_CACHE if opened.keep_pages else 0
    if flags & os.O_ACCMODE == os.O_RDONLY and not flags & os.O_TRUNC:
        fuse_flags |= fuse.FOPEN_NOFLUSH
    return fuse.OPEN_OUT.pack(opened.handle, fuse_flags)


def _time_ns(seconds: int, nanoseconds: int) -> int:
    """Clamped to 64 bits, as other file systems clamp to their own range."""
    return max(-_LATEST_NS, min(seconds * 1_000_000_000 + nanoseconds, _LATEST_NS))
