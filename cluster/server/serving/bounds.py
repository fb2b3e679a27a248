"""Checks on the size and shape of requests."""

from collections.abc import Iterable

from cluster.content.chunking import CHUNK_ID_BYTES
from cluster.protocol import refusals
from cluster.protocol.transfer import MAX_CHUNKS_PER_CALL
from cluster.volume.ids import ID_BYTES
from rpc2 import Refused


def require_at_most(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise Refused(refusals.INVALID, f"{count} {things} are over the limit of {limit}")


def require_ids(ids: Iterable[bytes]) -> None:
    if any(len(each) != ID_BYTES for each in ids):
        raise Refused(refusals.INVALID, f"a fid or a store id has {ID_BYTES} bytes")


def chunk_ids(joined: bytes) -> list[bytes]:
    if len(joined) % CHUNK_ID_BYTES:
        raise Refused(refusals.INVALID, f"a chunk id has {CHUNK_ID_BYTES} bytes")
    require_at_most(len(joined) // CHUNK_ID_BYTES, MAX_CHUNKS_PER_CALL, "chunks")
    return [joined[at : at + CHUNK_ID_BYTES] for at in range(0, len(joined), CHUNK_ID_BYTES)]
