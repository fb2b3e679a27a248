"""The hoard priority of each cached object, by which eviction ranks it."""

import asyncio
from collections.abc import Iterable, Mapping

from cluster.volume.ids import Fid
from venus_agent.cache.database import CacheDatabase

ObjectId = tuple[int, Fid]
"""A volume, and a fid in it."""

_PAGE_ROWS = 1000


class Ranks:
    def __init__(self, database: CacheDatabase) -> None:
        self._db = database

    async def hoarded(self) -> dict[ObjectId, int]:
        found = {}
        after: tuple[int, bytes] = (-1, b"")
        while page := self._db.rows(
            "SELECT volume, fid, priority FROM objects WHERE (volume, fid) > (?, ?)"
            " ORDER BY volume, fid LIMIT ?",
            (*after, _PAGE_ROWS),
        ):
            after = page[-1][:2]
            found.update({(volume, fid): priority for volume, fid, priority in page if priority})
            await asyncio.sleep(0)
        return found

    async def assign(self, priorities: Mapping[ObjectId, int], lower: bool) -> None:
        """Unless `lower`, an object keeps a higher priority that it has."""
        sql = (
            "UPDATE objects SET priority = max(?1, priority * (NOT ?2))"
            " WHERE volume = ?3 AND fid = ?4"
        )
        rows = list(priorities.items())
        for start in range(0, len(rows), _PAGE_ROWS):
            with self._db:
                for key, priority in rows[start : start + _PAGE_ROWS]:
                    self._db.write(sql, (priority, lower, *key))
            await asyncio.sleep(0)

    async def in_order(self, objects: Iterable[ObjectId]) -> list[tuple[int, ObjectId]]:
        """Each with its priority, in the order in which eviction keeps them."""
        sql = "SELECT -priority, -used FROM objects WHERE volume = ? AND fid = ?"
        ranked: list[tuple[int, int, ObjectId]] = []
        for count, key in enumerate(list(objects), 1):
            if rank := self._db.row(sql, key):
                ranked.append((rank[0], rank[1], key))
            if count % _PAGE_ROWS == 0:
                await asyncio.sleep(0)
        return [(-priority, key) for priority, _, key in sorted(ranked)]
