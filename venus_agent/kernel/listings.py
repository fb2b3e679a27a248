"""Pages of a directory's listing, with or without the attributes of its entries."""

from venus_agent.kernel.nodes import Nodes
from venus_agent.kernel.protocol import DIRENT, ENTRY_OUT, READ_IN
from venus_agent.vfs import FileSystem, Listed, Wait

_NO_ENTRY = bytes(ENTRY_OUT.size)


class Listings:
    def __init__(self, fs: FileSystem, nodes: Nodes) -> None:
        self._fs = fs
        self._nodes = nodes

    def readdir(self, node: int, request: memoryview) -> bytes:
        return b"".join(map(_dirent, self._page(node, request, DIRENT.size)))

    def readdirplus(self, node: int, request: memoryview) -> bytes:
        # Each lookup counts as a reference, so none is made for a line that would not be sent.
        page = self._page(node, request, ENTRY_OUT.size + DIRENT.size)
        return b"".join(self._entry(node, listed.name) + _dirent(listed) for listed in page)

    def _page(self, node: int, request: memoryview, fixed_bytes: int) -> list[Listed]:
        _, cookie, room = READ_IN.unpack_from(request)
        page = []
        for listed in self._fs.readdir(node, cookie):
            room -= fixed_bytes + (len(listed.name) + 7 & ~7)
            if room < 0:
                break
            page.append(listed)
        return page

    def _entry(self, parent: int, name: bytes) -> bytes:
        if name in (b".", b".."):  # the kernel would not count these references
            return _NO_ENTRY
        try:
            entry = self._fs.lookup(parent, name)
        except (Wait, OSError):  # the name is still listed, and a program that cares will ask
            return _NO_ENTRY
        return _NO_ENTRY if entry is None else self._nodes.entry(entry)


def _dirent(listed: Listed) -> bytes:
    name, cookie, inode, mode = listed
    return DIRENT.pack(inode, cookie, len(name), mode >> 12) + name + bytes(-len(name) & 7)
