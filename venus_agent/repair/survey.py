"""The conflicts at or beneath a path, and settling them all in one way."""

import asyncio
from collections.abc import AsyncIterator
from itertools import groupby
from typing import NamedTuple

from cluster.content.merge import MAX_MERGE_BYTES
from cluster.volume.view import ConflictView
from venus_agent.errors import CommandError
from venus_agent.paths import is_within
from venus_agent.remote.policy import State
from venus_agent.repair.settle import BOTH, MERGE, UNION, Settled, follows_database, settle
from venus_agent.repair.sides import Sides, fetch
from venus_agent.status import conflict_path
from venus_agent.venus import Venus
from venus_agent.volume import Volume

_BATCH = 200


class Found(NamedTuple):
    path: bytes
    volume: Volume
    conflict: ConflictView


def conflicts_within(venus: Venus, top: bytes) -> list[Found]:
    """By volume and path. A journal is left out where its database is in."""
    found = [
        Found(path, volume, conflict)
        for volume in venus.volumes
        for conflict in volume.local.conflicts.all()
        if is_within(path := conflict_path(venus, volume, conflict), top)
        and (path == top or not follows_database(volume, conflict.place))
    ]
    return sorted(found, key=lambda each: (each.volume.id, each.path))


async def settle_all(
    venus: Venus, found: list[Found], keep: str
) -> AsyncIterator[tuple[Found, Settled | CommandError]]:
    """One that cannot be settled holds up no other."""
    for start in range(0, len(found), _BATCH):
        batch = found[start : start + _BATCH]
        if keep != BOTH:
            await _gather(venus, batch, needs_bytes=keep in (MERGE, UNION))
        for each in batch:
            try:
                yield each, await settle(venus.host, each.volume, each.conflict, keep)
            except CommandError as failure:
                yield each, failure
            await asyncio.sleep(0)


async def _gather(venus: Venus, batch: list[Found], needs_bytes: bool) -> None:
    """One call and one checkpoint for the small files of a batch, rather than one for each."""
    max_bytes = min(MAX_MERGE_BYTES, venus.cache.room.limit_bytes // _BATCH // 16)
    for volume, some in groupby(batch, key=lambda each: each.volume):
        if not needs_bytes and volume.policy.state() is not State.CONNECTED:
            continue
        sides = (Sides(each.conflict, each.conflict.versions, None) for each in some)
        wanted = (wanted for each in sides for wanted in each.wanted())
        await fetch(volume, [each for each in wanted if each.version.content.size <= max_bytes])
    await venus.cache.checkpoint()
