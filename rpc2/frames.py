"""The wire format, with no I/O.

Each side first sends a hello: "R2", then the oldest and the newest version that it speaks. Frames
follow: one byte (kind, priority, two flags), a call number, a length, and that many bytes.
Numbers are unsigned LEB128.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from rpc2.errors import ProtocolError
from rpc2.limits import MAX_FRAME_BYTES

OLDEST_VERSION = 1
NEWEST_VERSION = 1
_MAGIC = b"R2"
HELLO = _MAGIC + bytes((OLDEST_VERSION, NEWEST_VERSION))

_MORE = 0x02
_COMPRESSED = 0x01
_MAX_NUMBER_BYTES = 9


class Kind(IntEnum):
    # From a caller.
    CALL = 0  # the procedure's number, then the request
    OPEN = 1  # the same, and parts may follow
    PART_UP = 2
    END = 3  # no more parts
    CANCEL = 4
    CREDIT_DOWN = 5  # so many bytes of the handler's parts were consumed
    # From a handler. Every call ends with one REPLY or REFUSAL, which frees its number.
    PART_DOWN = 6
    REPLY = 7
    REFUSAL = 8
    CREDIT_UP = 9
    # About the link.
    PING = 10  # acknowledge at once
    ACK = 11  # bytes and milliseconds since the last ACK's point, and milliseconds it was held
    RATE = 12  # the sender's estimate of its own sending rate
    CLOSE = 13  # the reason


_KINDS = tuple(Kind)


class Frame(NamedTuple):
    kind: Kind
    priority: int
    call: int
    more: bool  # the message goes on in this call's next frame
    compressed: bool
    payload: bytes


def pack_number(number: int) -> bytes:
    packed = bytearray()
    while number > 0x7F:
        packed.append(number & 0x7F | 0x80)
        number >>= 7
    packed.append(number)
    return bytes(packed)


def unpack_number(data: bytes, start: int = 0) -> tuple[int, int]:
    """Return the number at `start` and the position after it."""
    try:
        return _number_at(data, start)
    except IndexError:
        raise ProtocolError("a frame ends in the middle of a number") from None


def _number_at(data: bytes | memoryview, position: int) -> tuple[int, int]:
    number = 0
    for index in range(_MAX_NUMBER_BYTES):
        byte = data[position + index]
        number |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return number, position + index + 1
    raise ProtocolError(f"a number is longer than {_MAX_NUMBER_BYTES} bytes")


def header(
    kind: Kind,
    call: int,
    size_bytes: int,
    priority: int = 0,
    more: bool = False,
    compressed: bool = False,
) -> bytes:
    first = kind << 4 | priority << 2 | more * _MORE | compressed * _COMPRESSED
    return bytes((first,)) + pack_number(call) + pack_number(size_bytes)


def pack(kind: Kind, call: int = 0, payload: bytes = b"") -> bytes:
    return header(kind, call, len(payload)) + payload


def agree_on_version(hello: bytes) -> int:
    if not hello.startswith(_MAGIC):
        raise ProtocolError("it does not speak rpc2")
    oldest, newest = hello[len(_MAGIC) :]
    if oldest > NEWEST_VERSION:
        raise ProtocolError(
            f"it needs protocol version {oldest} and this release speaks up to {NEWEST_VERSION}:"
            " upgrade Codetta here"
        )
    if newest < OLDEST_VERSION:
        raise ProtocolError(
            f"it speaks protocol version {newest} and this release needs {OLDEST_VERSION}:"
            " upgrade Codetta there"
        )
    return min(newest, NEWEST_VERSION)


class FrameReader:
    """Turns the peer's bytes, cut anywhere, into frames."""

    def __init__(self) -> None:
        self.version: int | None = None
        self.position = 0  # in the stream, just after the last frame returned
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[Frame]:
        self._buffer += data
        if self.version is None:
            if len(self._buffer) < len(HELLO):
                return
            self.version = agree_on_version(self._take(0, len(HELLO)))
        while self._buffer and (frame := self._next()):
            yield frame

    def _next(self) -> Frame | None:
        first = self._buffer[0]
        if first >> 4 >= len(_KINDS):
            raise ProtocolError(f"unknown kind of frame {first >> 4}")
        with memoryview(self._buffer) as view:
            try:
                call, start = _number_at(view, 1)
                size_bytes, start = _number_at(view, start)
            except IndexError:
                return None
        if size_bytes > MAX_FRAME_BYTES:
            raise ProtocolError(f"a frame of {size_bytes} bytes; the limit is {MAX_FRAME_BYTES}")
        if len(self._buffer) < start + size_bytes:
            return None
        return Frame(
            _KINDS[first >> 4],
            first >> 2 & 3,
            call,
            bool(first & _MORE),
            bool(first & _COMPRESSED),
            self._take(start, start + size_bytes),
        )

    def _take(self, start: int, end: int) -> bytes:
        with memoryview(self._buffer) as view:
            taken = bytes(view[start:end])
        del self._buffer[:end]
        self.position += end
        return taken


class Assembly:
    """Joins the frames of one call into messages."""

    def __init__(self) -> None:
        self._kind: Kind | None = None
        self._data = bytearray()

    def add(self, frame: Frame, limit_bytes: int) -> bytes | None:
        """Return the message once it is whole."""
        if len(self._data) + len(frame.payload) > limit_bytes:
            raise ProtocolError(f"a message is over its limit of {limit_bytes} bytes")
        if self._kind is None and not frame.more:
            return frame.payload
        if self._kind not in (None, frame.kind):
            raise ProtocolError("a message began before the last one ended")
        self._kind = frame.kind
        self._data += frame.payload
        if frame.more:
            return None
        message = bytes(self._data)
        self.clear()
        return message

    def clear(self) -> None:
        self._kind = None
        self._data = bytearray()
