"""An append-only file of checked frames. After a crash, a whole prefix of them is read back."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from blake3 import blake3

from cluster.host import File

_CHECK_BYTES = 8
_HEAD = struct.Struct("<BqqI")
_OVERHEAD_BYTES = _CHECK_BYTES + _HEAD.size
_COPY_LIMIT_BYTES = 64 * 1024


class Frame(NamedTuple):
    kind: int
    first: int
    second: int
    body: bytes
    body_offset: int


class FrameFile:
    """`salt` enters every check, so what an earlier use of the file left behind is never valid."""

    def __init__(self, file: File, salt: bytes) -> None:
        self.file = file
        self.end = 0
        self._salt = salt

    def append(
        self, body: bytes | memoryview, kind: int = 0, first: int = 0, second: int = 0
    ) -> int:
        """Returns the offset of the body."""
        head = _HEAD.pack(kind, first, second, len(body))
        lead = self._check(head, body) + head
        if len(body) <= _COPY_LIMIT_BYTES:
            self.file.write(self.end, lead + body)
        else:
            self.file.write(self.end, lead)
            self.file.write(self.end + _OVERHEAD_BYTES, body)
        self.end += _OVERHEAD_BYTES + len(body)
        return self.end - len(body)

    def replay(self) -> Iterator[Frame]:
        """Reads from the start, and leaves the file ready to take what follows the last frame."""
        self.end = 0
        size = self.file.size()
        while len(lead := self.file.read(self.end, _OVERHEAD_BYTES)) == _OVERHEAD_BYTES:
            kind, first, second, length = _HEAD.unpack_from(lead, _CHECK_BYTES)
            start = self.end + _OVERHEAD_BYTES
            if start + length > size:
                break
            body = self.file.read(start, length)
            if self._check(lead[_CHECK_BYTES:], body) != lead[:_CHECK_BYTES]:
                break
            self.end = start + length
            yield Frame(kind, first, second, body, start)
        if size > self.end:
            # A power cut can spare frames beyond a hole. They must not become valid again.
            self.file.truncate(self.end)
            self.file.sync()

    def _check(self, head: bytes, body: bytes | memoryview) -> bytes:
        hashed = blake3(self._salt + self.end.to_bytes(8) + head)
        hashed.update(body)
        return hashed.digest(_CHECK_BYTES)
