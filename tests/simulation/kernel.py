"""A stand-in for the kernel: system calls by path, on top of a `vfs.FileSystem`.

Like the real one it remembers names, absent names, attributes and listings until it is told to
drop them, so a missing invalidation shows as a stale answer.
"""

import errno
import os
import stat

from venus_agent.vfs import ROOT_NODE, AttributeChanges, Caller, patiently

CALLER = Caller(1000, 1000, 1)


def _error(code):
    return OSError(code, os.strerror(code))


def _retrying(call):
    """The kernel answers ESTALE by looking the path up afresh, once."""

    async def system_call(self, *args, **options):
        try:
            return await call(self, *args, **options)
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
        self.names.clear()
        return await call(self, *args, **options)

    return system_call


class Descriptor:
    def __init__(self, kernel, node, handle):
        self.node = node
        self._kernel, self._fs, self._handle = kernel, kernel.fs, handle

    async def read(self, offset=0, size=1 << 40):
        size = min(size, (await self.stat()).size - offset)
        pieces = []
        for start in range(offset, offset + size, 1 << 17):
            length = min(1 << 17, offset + size - start)
            pieces.append(await self._call(self._fs.read, self._handle, start, length))
        return b"".join(pieces)

    async def write(self, data, offset=0):
        for start in range(0, len(data), 1 << 20):
            piece = data[start : start + (1 << 20)]
            await self._call(self._fs.write, self._handle, offset + start, piece)

    async def stat(self):
        return await patiently(lambda: self._fs.getattr(self.node))

    async def change(self, **changes):
        await self._call(self._fs.setattr, self.node, AttributeChanges(**changes), self._handle)

    async def fsync(self):
        await self._call(self._fs.fsync, self._handle)
        await self._kernel.confirm(self.node)

    async def flush(self):
        await self._call(self._fs.flush, self._handle)

    async def close(self):
        try:
            await self.flush()
        finally:
            self._fs.release(self._handle)
            self._kernel.attributes.pop(self.node, None)

    async def _call(self, operation, *args):
        try:
            return await patiently(lambda: operation(*args))
        finally:
            self._kernel.attributes.pop(self.node, None)


class Kernel:
    """Paths are str or bytes, from the top of the mount. Symlinks are not followed."""

    def __init__(self):
        self.fs = None
        self.names = {}
        self.attributes = {}
        self.listings = {}
        self.locked = set()

    def invalidate_entry(self, parent, name):
        self.names.pop((parent, name), None)

    def invalidate_node(self, node, content):
        self.attributes.pop(node, None)
        if content:
            self.listings.pop(node, None)

    def is_locked(self, inode):
        return inode in self.locked

    async def settle(self):
        pass

    @_retrying
    async def stat(self, path):
        return await self._stat(await self._node(path))

    async def confirm(self, node):
        if until := self.fs.confirmation(node):
            await until()

    async def exists(self, path):
        try:
            await self.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    @_retrying
    async def listdir(self, path=""):
        node = await self._node(path)
        if not stat.S_ISDIR((await self._stat(node)).mode):
            raise _error(errno.ENOTDIR)
        lines = self.listings.get(node)
        if lines is None:
            self.listings[node] = None
            lines = await patiently(lambda: list(self.fs.readdir(node, 0)))
            if node in self.listings:
                self.listings[node] = lines
        return sorted(os.fsdecode(line.name) for line in lines[2:])

    @_retrying
    async def open(self, path, flags=os.O_RDONLY, mode=0o644):
        parent, name = await self._parent(path)
        node = await self._child(parent, name)
        if node is None and flags & os.O_CREAT:
            entry, opened = await self._change(
                [parent], self.fs.create, parent, name, stat.S_IFREG | mode, flags, CALLER
            )
            node = self.names[parent, name] = entry.node
        elif node is None:
            raise _error(errno.ENOENT)
        elif flags & os.O_EXCL:
            raise _error(errno.EEXIST)
        else:
            opened = await patiently(lambda: self.fs.open(node, flags, CALLER))
        return Descriptor(self, node, opened.handle)

    async def node(self, path):
        return await self._node(path)

    async def open_node(self, node, flags):
        opened = await patiently(lambda: self.fs.open(node, flags, CALLER))
        return Descriptor(self, node, opened.handle)

    async def read(self, path):
        file = await self.open(path)
        try:
            return await file.read()
        finally:
            await file.close()

    async def write(self, path, data, fsync=False):
        file = await self.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        try:
            await file.write(data)
            if fsync:
                await file.fsync()
        finally:
            await file.close()

    async def mkdir(self, path):
        await self._make(path, stat.S_IFDIR | 0o755, b"")

    async def symlink(self, target, path):
        await self._make(path, stat.S_IFLNK | 0o777, os.fsencode(target))

    @_retrying
    async def readlink(self, path):
        return self.fs.readlink(await self._node(path))

    @_retrying
    async def link(self, path, new_path):
        node = await self._node(path)
        parent, name = await self._parent(new_path)
        entry = await self._change([parent, node], self.fs.link, node, parent, name)
        self.names[parent, name] = entry.node
        await self.confirm(parent)

    async def unlink(self, path):
        await self._remove(path, self.fs.unlink)

    async def rmdir(self, path):
        await self._remove(path, self.fs.rmdir)

    @_retrying
    async def rename(self, path, new_path, flags=0):
        old, new = await self._parent(path), await self._parent(new_path)
        moved, target = await self._node(path), await self._child(*new)
        await self._change([old[0], new[0], moved, target], self.fs.rename, *old, *new, flags)
        self.names.pop(old, None)
        self.names.pop(new, None)
        await self.confirm(old[0])

    @_retrying
    async def change(self, path, **changes):
        """Takes the fields of `AttributeChanges`."""
        node = await self._node(path)
        await self._change([node], self.fs.setattr, node, AttributeChanges(**changes), None)

    @_retrying
    async def setxattr(self, path, name, value):
        node = await self._node(path)
        await self._change([node], self.fs.setxattr, node, name, value, 0)

    @_retrying
    async def xattrs(self, path):
        node = await self._node(path)
        return {name: self.fs.getxattr(node, name) for name in self.fs.listxattr(node)}

    async def tree(self, path=""):
        """Every path beneath, with a file's bytes, a symlink's ("link", target), or None."""
        found = {}
        for name in await self.listdir(path):
            child = f"{path}/{name}".lstrip("/")
            mode = (await self.stat(child)).mode
            if stat.S_ISDIR(mode):
                found |= {child: None} | await self.tree(child)
            elif stat.S_ISLNK(mode):
                found[child] = ("link", await self.readlink(child))
            else:
                found[child] = await self.read(child)
        return found

    async def remove_tree(self, path):
        if not stat.S_ISDIR((await self.stat(path)).mode):
            return await self.unlink(path)
        for name in await self.listdir(path):
            await self.remove_tree(f"{path}/{name}")
        await self.rmdir(path)

    @_retrying
    async def _make(self, path, mode, target):
        parent, name = await self._parent(path)
        entry = await self._change([parent], self.fs.make, parent, name, mode, CALLER, 0, target)
        self.names[parent, name] = entry.node
        await self.confirm(parent)

    @_retrying
    async def _remove(self, path, operation):
        parent, name = await self._parent(path)
        await self._change([parent, await self._node(path)], operation, parent, name)
        # An invalidation waits for the directory's lock, and so takes effect after the call.
        if (parent, name) in self.names:
            self.names[parent, name] = None
        await self.confirm(parent)

    async def _change(self, nodes, operation, *args):
        try:
            return await patiently(lambda: operation(*args))
        finally:
            for node in nodes:
                self.invalidate_node(node, content=True)

    async def _stat(self, node):
        if node not in self.attributes:
            self.attributes[node] = await patiently(lambda: self.fs.getattr(node))
        return self.attributes[node]

    async def _parent(self, path):
        folder, _, name = os.fsencode(path).rpartition(b"/")
        parent = await self._node(folder)
        if not stat.S_ISDIR((await self._stat(parent)).mode):
            raise _error(errno.ENOTDIR)
        return parent, name

    async def _node(self, path):
        node = ROOT_NODE
        for name in filter(None, os.fsencode(path).split(b"/")):
            if (node := await self._child(node, name)) is None:
                raise _error(errno.ENOENT)
        return node

    async def _child(self, parent, name):
        if (parent, name) in self.names:
            return self.names[parent, name]
        entry = await patiently(lambda: self.fs.lookup(parent, name))
        if entry and not entry.cacheable:
            self.attributes.pop(entry.node, None)
        elif entry or self.fs.node(parent).folder is None:
            self.names[parent, name] = entry and entry.node
        return entry and entry.node
