"""The nodes that the kernel holds, and the encoding of the answers that hand them out."""

from venus_agent.kernel.protocol import ABSENT_OUT, ATTR_OUT, ENTRY_OUT
from venus_agent.vfs import ROOT_NODE, Attributes, Entry

_FOREVER_S = 365 * 24 * 3600
_BILLION = 1_000_000_000
# Programs size their buffers by this, and each write is a round trip.
_PREFERRED_IO_BYTES = 64 * 1024


class Nodes:
    def __init__(self) -> None:
        self._references = {ROOT_NODE: 1}
        self._uncacheable: set[int] = set()
        self._root_answers = 0

    def __contains__(self, node: int) -> bool:
        """True from the reply that hands a node out, which may be before the kernel has read it."""
        return node in self._references

    def entry(self, entry: Entry) -> bytes:
        node, attributes, cacheable = entry
        valid_s = _FOREVER_S if cacheable else 0
        encoded = ENTRY_OUT.pack(node, valid_s, valid_s, *_fields(attributes))
        self._references[node] = self._references.get(node, 0) + 1
        if not cacheable:
            self._uncacheable.add(node)
        return encoded

    def absent(self, parent: int) -> bytes:
        return ABSENT_OUT.pack(0 if parent in self._uncacheable else _FOREVER_S)

    def attributes(self, node: int, attributes: Attributes) -> bytes:
        if node == ROOT_NODE:
            self._root_answers += 1
        is_kept = node not in self._uncacheable and self.may_invalidate(node)
        return ATTR_OUT.pack(_FOREVER_S if is_kept else 0, *_fields(attributes))

    def may_invalidate(self, node: int) -> bool:
        """The root begins with mode 000, and the kernel ignores an answer that an invalidation has
        overtaken, so the first call would fail with EACCES. That answer expires at once instead."""
        return node != ROOT_NODE or self._root_answers > 1

    def forget(self, node: int, count: int) -> None:
        if (left := self._references.pop(node, 0) - count) > 0:
            self._references[node] = left
        else:
            self._uncacheable.discard(node)


def _fields(attributes: Attributes) -> tuple[int, ...]:
    inode, size, atime_ns, mtime_ns, ctime_ns, mode, nlink, uid, gid, rdev = attributes
    return (
        inode, size, (size + 511) >> 9,
        atime_ns // _BILLION, mtime_ns // _BILLION, ctime_ns // _BILLION,
        atime_ns % _BILLION, mtime_ns % _BILLION, ctime_ns % _BILLION,
        mode, nlink, uid, gid, rdev, _PREFERRED_IO_BYTES,
    )  # fmt: skip
