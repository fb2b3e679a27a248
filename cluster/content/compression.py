"""The packed form of a chunk, on disk and on the wire: a tag byte, then the bytes or a zstd frame.

Every function may be called from any thread. Packed bytes are untrusted, so output is capped.
"""

import threading

import zstandard

from cluster.content.chunking import MAX_CHUNK_BYTES, chunk_id

_RAW = b"\x00"
_ZSTD = b"\x01"
_DELTA = b"\x02"

_SMALLEST_COMPRESSIBLE_BYTES = 24
# Level 1 gives up on noise at gigabytes a second, so it goes before the levels that do not.
_SLOW_LEVEL = 4
# Below this, zstd settles for short matches in a repetitive base: deltas grow fortyfold.
_LOWEST_DELTA_LEVEL = 6


class DamagedChunk(Exception):
    """Packed bytes are malformed, too large, or not the content that their name promises."""


class _Contexts(threading.local):
    """zstd's contexts are worth reusing, but only by one thread."""

    def __init__(self) -> None:
        self.compressors: dict[int, zstandard.ZstdCompressor] = {}
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def pack(data: bytes | memoryview, level: int = 1) -> bytes:
    """The result is at most one byte longer than `data`."""
    if len(data) < _SMALLEST_COMPRESSIBLE_BYTES:
        return _RAW + data
    frame = _compress(data, level if level < _SLOW_LEVEL else 1)
    if level >= _SLOW_LEVEL and len(frame) < len(data):
        frame = _compress(data, level)
    return _ZSTD + frame if len(frame) < len(data) else _RAW + data


def unpack(packed: bytes | memoryview, max_bytes: int) -> bytes:
    tag, body = packed[:1], memoryview(packed)[1:]
    if tag == _ZSTD:
        return _decompress(_contexts.decompressor, body, max_bytes)
    if tag != _RAW:
        raise DamagedChunk(f"a chunk has the unknown encoding {bytes(tag)!r}")
    _check_size(len(body), max_bytes)
    return bytes(body)


def unpack_verified(chunk: bytes, packed: bytes | memoryview) -> bytes:
    data = unpack(packed, MAX_CHUNK_BYTES)
    if chunk_id(data) != chunk:
        raise DamagedChunk(f"chunk {chunk.hex()[:16]} does not match its hash")
    return data


def pack_delta(data: bytes | memoryview, base: bytes, level: int = _LOWEST_DELTA_LEVEL) -> bytes:
    """Packs `data` for a reader who has `base`. Check the hash of what `unpack_delta` gives."""
    if not base:
        return pack(data, level)
    reach_log = max(zstandard.WINDOWLOG_MIN, (len(base) + len(data)).bit_length())
    parameters = zstandard.ZstdCompressionParameters.from_level(
        max(level, _LOWEST_DELTA_LEVEL),
        source_size=len(data),
        dict_size=len(base),
        window_log=reach_log,
    )
    compressor = zstandard.ZstdCompressor(dict_data=_prefix(base), compression_params=parameters)
    frame = compressor.compress(data)
    return _DELTA + frame if len(frame) < len(data) else _RAW + data


def unpack_delta(packed: bytes | memoryview, base: bytes, max_bytes: int) -> bytes:
    if packed[:1] != _DELTA:
        return unpack(packed, max_bytes)
    decompressor = zstandard.ZstdDecompressor(dict_data=_prefix(base))
    return _decompress(decompressor, memoryview(packed)[1:], max_bytes)


def _prefix(base: bytes) -> zstandard.ZstdCompressionDict:
    return zstandard.ZstdCompressionDict(base, dict_type=zstandard.DICT_TYPE_RAWCONTENT)


def _compress(data: bytes | memoryview, level: int) -> bytes:
    compressors = _contexts.compressors
    if level not in compressors:
        compressors[level] = zstandard.ZstdCompressor(level)
    return compressors[level].compress(data)


def _decompress(context: zstandard.ZstdDecompressor, frame: memoryview, max_bytes: int) -> bytes:
    try:
        # zstd allocates the size that the frame declares, and refuses to write beyond it.
        size = zstandard.frame_content_size(frame)
        if size <= 0:
            raise DamagedChunk("a compressed chunk does not declare its size")
        _check_size(size, max_bytes)
        return context.decompress(frame, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise DamagedChunk(f"a chunk cannot be decompressed: {error}") from error


def _check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise DamagedChunk(f"a chunk of {size} bytes exceeds the limit of {max_bytes}")
