"""Chunks on the wire: each part of a bulk stream is a parcel of pieces.

On a slow link the pieces travel raw inside one zstd stream that spans the whole call, so that
small files are compressed against each other. Each parcel can still be stored as it arrives.
"""

from collections.abc import Callable

import zstandard
from msgspec import DecodeError, Struct, msgpack

from cluster.content.chunking import MAX_CHUNK_BYTES, chunk_id
from cluster.content.compression import DamagedChunk, pack, pack_delta, unpack, unpack_delta

MAX_PARCEL_BYTES = 3 * 1024 * 1024
"""Of a parcel's encoded pieces, before the stream's compression."""
MAX_PIECES = 4096
_CHECK_BYTES = 4
_MIN_WINDOW_LOG = 14
_WINDOW_LOG = 23
_FAST_LEVEL = 3
_PLAIN, _STREAMED = b"\0", b"\1"


class Piece(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    check: bytes
    """The start of the chunk's id. The receiver works out the rest."""
    packed: bytes
    base: bytes = b""
    """The chunk against which `packed` is a delta."""


class MissingBase(DamagedChunk):
    """A delta is against a chunk that the receiver does not have."""


_decode = msgpack.Decoder(list[Piece]).decode


class Packer:
    """Makes one stream's parcels. Level 0 sends chunks as they are stored. Suits a thread."""

    def __init__(self, level: int, expected_bytes: int = 1 << _WINDOW_LOG) -> None:
        """zstd sizes its tables by `expected_bytes`, and the largest take milliseconds to clear."""
        self.is_slow = level > _FAST_LEVEL
        self._level = level
        self._stream = None
        if level:
            reach_log = min(max(expected_bytes.bit_length(), _MIN_WINDOW_LOG), _WINDOW_LOG)
            parameters = zstandard.ZstdCompressionParameters.from_level(
                level, source_size=1 << reach_log, window_log=reach_log
            )
            self._stream = zstandard.ZstdCompressor(compression_params=parameters).compressobj()

    def piece(self, chunk: bytes, packed: bytes, base: tuple[bytes, bytes] | None = None) -> Piece:
        """`packed` is the stored form. `base` is the id and bytes of a chunk that the peer has."""
        check = chunk[:_CHECK_BYTES]
        if base is None and not self._level:
            return Piece(check, packed)
        data = unpack(packed, MAX_CHUNK_BYTES)
        if base:
            delta = pack_delta(data, base[1], self._level)
            if len(delta) + len(base[0]) < len(packed) * 0.7:
                return Piece(check, delta, base[0])
        return Piece(check, _PLAIN + data if self._level else packed)

    def parcel(self, pieces: list[Piece]) -> bytes:
        encoded = msgpack.encode(pieces)
        if self._stream is None or _is_noise(encoded):
            return _PLAIN + encoded
        body = self._stream.compress(encoded)
        return _STREAMED + body + self._stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)


class Unpacker:
    """Reads one stream's parcels, which are untrusted."""

    def __init__(self) -> None:
        self._output = _BoundedOutput()
        self._stream: zstandard.ZstdDecompressionWriter | None = None

    def pieces(self, parcel: bytes) -> list[Piece]:
        try:
            tag, body = parcel[:1], memoryview(parcel)[1:]
            if tag not in (_PLAIN, _STREAMED):
                raise DamagedChunk(f"a parcel has the unknown encoding {tag!r}")
            if tag == _PLAIN:
                _check_size(len(body))
            pieces = _decode(body if tag == _PLAIN else self._decompress(body))
        except (zstandard.ZstdError, DecodeError) as error:
            raise DamagedChunk(f"a parcel is malformed: {error}") from error
        if len(pieces) > MAX_PIECES:
            raise DamagedChunk(f"a parcel holds more than {MAX_PIECES} chunks")
        return pieces

    def _decompress(self, body: memoryview) -> bytearray:
        if self._stream is None:
            context = zstandard.ZstdDecompressor(max_window_size=1 << _WINDOW_LOG)
            # With less room, zstd holds back the end of a parcel until the next one arrives.
            self._stream = context.stream_writer(self._output, write_size=MAX_PARCEL_BYTES + 1)
        self._output.data = bytearray()
        self._stream.write(body)
        return self._output.data


def open_piece(piece: Piece, read: Callable[[bytes], bytes | None]) -> tuple[bytes, bytes, int]:
    """Verifies a piece. Gives the arguments for `ChunkStore.put`."""
    if piece.base:
        base = read(piece.base)
        if base is None:
            raise MissingBase(f"the base {piece.base.hex()[:16]} of a delta is not here")
        data = unpack_delta(piece.packed, base, MAX_CHUNK_BYTES)
    else:
        data = unpack(piece.packed, MAX_CHUNK_BYTES)
    chunk = chunk_id(data)
    if not data or chunk[:_CHECK_BYTES] != piece.check:
        raise DamagedChunk(f"chunk {piece.check[:16].hex()} does not match its hash")
    as_sent = not piece.base and piece.packed[:1] != _PLAIN
    return chunk, piece.packed if as_sent else pack(data), len(data)


def _is_noise(data: bytes) -> bool:
    return len(data) > 16 * 1024 and len(pack(data)) > len(data) * 0.99


def _check_size(size: int) -> None:
    if size > MAX_PARCEL_BYTES:
        raise DamagedChunk(f"a parcel exceeds {MAX_PARCEL_BYTES} bytes")


class _BoundedOutput:
    def __init__(self) -> None:
        self.data = bytearray()

    def write(self, data: bytes) -> int:
        _check_size(len(self.data) + len(data))
        self.data += data
        return len(data)
