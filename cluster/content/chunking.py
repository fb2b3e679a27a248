"""Content-defined chunks. The sizes are part of the stored format: others would share nothing."""

from blake3 import blake3
from pyfastcdc import FastCDC

CHUNK_ID_BYTES = 32
MIN_CHUNK_BYTES = 16 * 1024
AVERAGE_CHUNK_BYTES = 64 * 1024
MAX_CHUNK_BYTES = 256 * 1024


def chunk_id(data: bytes | memoryview) -> bytes:
    return blake3(data).digest()


def cut(data: bytes | memoryview) -> list[int]:
    """The lengths of the chunks of `data`.

    A cut depends only on the bytes from the previous cut to just after itself, so cutting can
    resume at any boundary. The last chunk ends with the data: cut it again if more follows.
    """
    if len(data) <= MIN_CHUNK_BYTES:
        return [len(data)] if data else []
    # A cutter cannot be shared between threads, and costs little to make.
    cutter = FastCDC(AVERAGE_CHUNK_BYTES, min_size=MIN_CHUNK_BYTES, max_size=MAX_CHUNK_BYTES)
    return [chunk.length for chunk in cutter.cut_buf(data)]
