"""A file system in memory: the least that exercises the FUSE module."""

import errno
import itertools
import os
import stat
import time
from dataclasses import dataclass, field

from venus_agent.vfs import RENAME_EXCHANGE, ROOT_NODE, Attributes, Entry, Listed, Opened, Space


def failure(code):
    return OSError(code, os.strerror(code))


@dataclass
class Node:
    mode: int
    uid: int
    gid: int
    rdev: int = 0
    nlink: int = 0
    atime_ns: int = 0
    mtime_ns: int = 0
    references: int = 0
    content: bytearray = field(default_factory=bytearray)
    names: dict = field(default_factory=dict)  # name: (cookie, node)
    xattrs: dict = field(default_factory=dict)


class MemoryFileSystem:
    """A node's number is also its inode's."""

    def __init__(self):
        self.nodes = {ROOT_NODE: Node(stat.S_IFDIR | 0o777, os.getuid(), os.getgid(), nlink=1)}
        self.handles = {}
        self._numbers = itertools.count(3)

    def _entry(self, node):
        self.nodes[node].references += 1
        return Entry(node, self.getattr(node), b"user.uncacheable" not in self.nodes[node].xattrs)

    def lookup(self, parent, name):
        found = self.nodes[parent].names.get(name)
        return found and self._entry(found[1])

    def forget(self, node, count):
        self.nodes[node].references -= count

    def getattr(self, node):
        n = self.nodes[node]
        times = (n.atime_ns, n.mtime_ns, n.mtime_ns)
        return Attributes(node, len(n.content), *times, n.mode, n.nlink, n.uid, n.gid, n.rdev)

    def setattr(self, node, changes, handle):
        changed = self.nodes[node]
        if changes.size is not None:
            changed.content = changed.content[: changes.size].ljust(changes.size, b"\0")
        if changes.mode is not None:
            changed.mode = stat.S_IFMT(changed.mode) | changes.mode
        for name in ("uid", "gid", "atime_ns", "mtime_ns"):
            if getattr(changes, name) is not None:
                setattr(changed, name, getattr(changes, name))
        return self.getattr(node)

    def readlink(self, node):
        return bytes(self.nodes[node].content)

    def readdir(self, node, cookie):
        names = {b".": (1, node), b"..": (2, node), **self.nodes[node].names}
        return (
            Listed(name, place, child, self.nodes[child].mode)
            for name, (place, child) in names.items()
            if place > cookie
        )

    def make(self, parent, name, mode, caller, rdev=0, target=b""):
        node = next(self._numbers)
        self.nodes[node] = Node(mode, caller.uid, caller.gid, rdev, content=bytearray(target))
        self.nodes[node].mtime_ns = time.time_ns()
        return self.link(node, parent, name)

    def create(self, parent, name, mode, flags, caller):
        entry = self.make(parent, name, mode, caller)
        return entry, self.open(entry.node, flags, caller)

    def link(self, node, parent, name):
        self.nodes[parent].names[name] = (next(self._numbers), node)
        self.nodes[node].nlink += 1
        return self._entry(node)

    def unlink(self, parent, name):
        self.nodes[self.nodes[parent].names.pop(name)[1]].nlink -= 1

    def rmdir(self, parent, name):
        if self.nodes[self.nodes[parent].names[name][1]].names:
            raise failure(errno.ENOTEMPTY)
        self.unlink(parent, name)

    def rename(self, parent, name, new_parent, new_name, flags):
        source, target = self.nodes[parent].names, self.nodes[new_parent].names
        moved, displaced = source.pop(name), target.pop(new_name, None)
        target[new_name] = (next(self._numbers), moved[1])
        if flags & RENAME_EXCHANGE:
            source[name] = (next(self._numbers), displaced[1])
        elif displaced:
            self.nodes[displaced[1]].nlink -= 1

    def open(self, node, flags, caller):
        if flags & os.O_TRUNC:
            self.nodes[node].content.clear()
        handle = next(self._numbers)
        self.handles[handle] = self.nodes[node]
        return Opened(handle, keep_pages=True)

    def read(self, handle, offset, size):
        return bytes(memoryview(self.handles[handle].content)[offset : offset + size])

    def write(self, handle, offset, data):
        content = self.handles[handle].content
        content.extend(bytes(max(0, offset - len(content))))
        content[offset : offset + len(data)] = data

    def flush(self, handle):
        pass

    def fsync(self, handle):
        pass

    def fsyncdir(self, node):
        pass

    def confirmation(self, node):
        return None

    def release(self, handle):
        del self.handles[handle]

    def getxattr(self, node, name):
        if name not in self.nodes[node].xattrs:
            raise failure(errno.ENODATA)
        return self.nodes[node].xattrs[name]

    def listxattr(self, node):
        return list(self.nodes[node].xattrs)

    def setxattr(self, node, name, value, flags):
        if flags & os.XATTR_CREATE and name in self.nodes[node].xattrs:
            raise failure(errno.EEXIST)
        self.nodes[node].xattrs[name] = value

    def removexattr(self, node, name):
        self.getxattr(node, name)
        del self.nodes[node].xattrs[name]

    def statfs(self):
        return Space(total_bytes=1 << 30, free_bytes=1 << 20)
