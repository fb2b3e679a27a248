"""The bound on names and attributes: forgetting directories that nothing cached depends on.

It goes from the bottom up, so whatever stays can be reached by its path. Forgetting is no change
to the volume: it makes no record and no lineage, and the kernel has nothing to be told.
"""

import asyncio
from collections.abc import Callable, Sequence

from cluster.volume import keys
from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import Kind, Place
from cluster.volume.state import decode_object
from venus_agent.cache.doubts import listing_key
from venus_agent.local import LocalVolume

_LOW_WATER = 0.8
_PAGE_ROWS = 500
_CHILDREN = (
    "SELECT name, body, used, priority FROM entries JOIN objects USING (volume, fid)"
    " WHERE volume = ? AND directory = ?"
)

InUse = Callable[[int, Fid], object]
"""Whether the kernel knows an object of a volume."""


async def prune(volumes: Sequence[LocalVolume], in_use: InUse, limit_objects: int) -> None:
    """Least recently used first, until well below the limit or nothing more may go."""
    count = sum(local.tree.count() for local in volumes)
    if count <= limit_objects:
        return
    excess = count - int(limit_objects * _LOW_WATER)
    pruners = [_Pruner(local, in_use) for local in volumes]
    for pruner in pruners:
        excess -= await pruner.drop_dangling()
    while excess > 0:
        leaves = [(used, n, fid) for n, p in enumerate(pruners) for used, fid in await p.leaves()]
        if not leaves:
            break
        for _, number, directory in sorted(leaves):
            if excess > 0:
                excess -= pruners[number].unlist(directory)
                await asyncio.sleep(0)
    for pruner in pruners:
        await pruner.drop_dangling()


class _Pruner:
    def __init__(self, local: LocalVolume, in_use: InUse) -> None:
        self._local = local
        self._tree = local.tree
        self._cache = local.cache
        self._db = local.cache.database
        self._in_use = in_use

    async def leaves(self) -> list[tuple[int, Fid]]:
        """The directories that may go now, each with the last use of a file in it."""
        self._cache.evictor.save_uses()
        found = []
        for directory in self._tree.listed_directories():
            if (used := self._last_use_if_idle(directory)) is not None:
                found.append((used, directory))
            await asyncio.sleep(0)
        return found

    def unlist(self, directory: Fid) -> int:
        """Gives the number of names that went."""
        self._cache.evictor.save_uses()
        if self._last_use_if_idle(directory) is None:
            return 0
        count = sum(1 for _ in self._tree.entries(directory))
        with self._db:
            self._tree.unlist(directory)
        return count

    async def drop_dangling(self) -> int:
        """Drops the objects that no cached name leads to. Gives their number."""
        named = {ROOT}

        def on_change(place: Place) -> None:
            if entry := self._tree.entry(place):
                named.add(entry.fid)

        self._tree.watchers.append(on_change)
        try:
            for directory in self._tree.listed_directories():
                for count, (_, entry) in enumerate(self._tree.entries(directory)):
                    named.add(entry.fid)
                    if count % _PAGE_ROWS == 0:
                        await asyncio.sleep(0)
            return await self._drop_all_but(named)
        finally:
            self._tree.watchers.remove(on_change)

    async def _drop_all_but(self, named: set[Fid]) -> int:
        sql = "SELECT fid FROM objects WHERE volume = ? AND fid > ? ORDER BY fid LIMIT ?"
        after, count = b"", 0
        while page := self._db.rows(sql, (self._local.id, after, _PAGE_ROWS)):
            (after,) = page[-1]
            with self._db, self._tree.lineage.suspended():
                for (fid,) in page:
                    if not (fid in named or self._is_busy(fid) or self._has_listing(fid)):
                        self._tree.drop_object(fid)
                        count += 1
            await asyncio.sleep(0)
        return count

    def _last_use_if_idle(self, directory: Fid) -> int | None:
        local = self._local
        sql = "SELECT priority FROM objects WHERE volume = ? AND fid = ?"
        if (
            directory == ROOT
            or not self._tree.listed(directory)
            or self._db.value(sql, (local.id, directory))
            or self._is_busy(directory)
            or listing_key(directory) in local.doubts
        ):
            return None
        last_use = 0
        for name, body, used, priority in self._db.rows(_CHILDREN, (local.id, directory)):
            child = decode_object(body)
            if (
                priority
                or child.kind is Kind.MOUNT_POINT
                or (child.kind is Kind.DIRECTORY and self._has_listing(child.fid))
                or (used and child.content.size and self._cache.contents.has(child.content.root))
                or self._is_busy(child.fid)
                or keys.entry_key(Place(directory, name)) in local.doubts
            ):
                return None
            last_use = max(last_use, used)
        return last_use

    def _has_listing(self, fid: Fid) -> bool:
        return self._tree.listed(fid) is not None

    def _is_busy(self, fid: Fid) -> bool:
        """A row in doubt may be newer than any server's, so it is as precious as unsent work."""
        local, key = self._local, keys.object_key(fid)
        return bool(
            self._in_use(local.id, fid)
            or local.is_held(key)
            or local.log.changes_entries_of(key)
            or key in local.doubts
            or any(draft.header.place.directory == fid for draft in self._cache.drafts.all())
        )
