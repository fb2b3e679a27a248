"""Asking a server which records it has."""

from collections.abc import Sequence

from cluster.protocol.reintegration import FIND_UNAPPLIED, MAX_BATCH_RECORDS, FindUnapplied
from cluster.volume.ids import StoreId
from rpc2 import Priority
from venus_agent.remote.attachment import Session


async def unapplied(session: Session, volume: int, ids: Sequence[StoreId]) -> set[StoreId]:
    found: set[StoreId] = set()
    for start in range(0, len(ids), MAX_BATCH_RECORDS):
        page = tuple(ids[start : start + MAX_BATCH_RECORDS])
        request = FindUnapplied(volume, page)
        lacks = await session.call(FIND_UNAPPLIED, request, Priority.REINTEGRATION)
        found.update(id for id, lack in zip(page, lacks, strict=True) if lack)
    return found
