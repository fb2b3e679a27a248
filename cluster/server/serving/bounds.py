"""Checks on the size and shape of requests."""

from cluster.content.chunking import CHUNK_ID_BYTES
from cluster.protocol import refusals
from cluster.protocol.transfer import MAX_CHUNKS_PER_CALL
from rpc2 import Refused


def require_at_most(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise Refused(refusals.INVALID, f"{count} {things} are over the limit of {limit}")


def chunk_ids(joined: bytes) -> list[bytes]:
    if len(joined) % CHUNK_ID_BYTES:
        raise Refused(refusals.INVALID, f"a chunk id has {CHUNK_ID_BYTES} bytes")
    require_at_most(len(joined) // CHUNK_ID_BYTES, MAX_CHUNKS_PER_CALL, "chunks")
    return [joined[at : at + CHUNK_ID_BYTES] for at in range(0, len(joined), CHUNK_ID_BYTES)]
