"""The first phase of a walk: from the hoard's names to the objects that they stand for now.

It remembers which wishes lie on each directory, so after a change only the changed names are
looked at. That can only add to what is wanted: a new expansion is what lets go.
"""

import asyncio
import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from cluster.protocol.caching import MAX_PAGE_ROWS
from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import Kind, Object, Place
from rpc2 import LinkDown, Priority, Refused
from venus_agent.cache.ranks import ObjectId
from venus_agent.hoard.database import Members
from venus_agent.hoard.entries import MIN_PRIORITY, HoardEntry
from venus_agent.hoard.wishes import Wish, wishes_of
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes

_MAX_HOPS = 10
_SLICE = 200


class _Visit(NamedTuple):
    volume: Volume
    directory: Fid
    wish: Wish


class Expansion:
    """`on_volume` hears of each volume that the hoard reaches into."""

    def __init__(
        self,
        volumes: Volumes,
        mount: bytes,
        entries: Mapping[HoardEntry, Members | None],
        on_volume: Callable[[Volume], None] | None = None,
    ) -> None:
        self.files: dict[ObjectId, int] = {}
        self.directories: dict[ObjectId, int] = {}
        """These two give the priorities of what the last run came upon."""
        self.unlisted: dict[ObjectId, dict[Wish, None]] = {}
        """The directories that are wanted, but not cached."""
        self._volumes = volumes
        self._mount = mount
        self._on_volume = on_volume
        self._top, self._own = wishes_of(entries)
        self._laid: dict[ObjectId, dict[Wish, None]] = {}
        self._followed: set[tuple[Place, Fid, Wish]] = set()
        self._mounted_in: dict[int, tuple[Volume, Fid]] = {}
        self._changed: dict[tuple[int, Place], None] = {}
        self._queue: deque[_Visit] = deque()
        self._steps = 0

    def notice(self, volume: int, place: Place) -> bool:
        """Takes note of a changed name or file. Says whether it matters to the hoard."""
        wishes = self._laid.get((volume, place.directory), ())
        matters = any(w.others or w.is_counting or place.name in w.named for w in wishes)
        if matters:
            self._changed[volume, place] = None
        return matters

    async def run(self, may_fetch: bool, is_asked_for: bool = False) -> None:
        """The first run covers everything. Later ones cover what changed, or was out of reach."""
        self.files, self.directories = {}, {}
        if self._own and (root := self._volumes.root()):
            self._queue.append(_Visit(root, ROOT, self._top))
        changed, self._changed = self._changed, {}
        for id, place in changed:
            for wish in list(self._laid.get((id, place.directory), ())):
                self._visit_child(self._volumes.get(id), place, wish)
            await self._pace()
        asked: set[ObjectId] = set()
        while True:
            unlisted, self.unlisted = self.unlisted, {}
            for (id, fid), wishes in unlisted.items():
                self._queue.extend(_Visit(self._volumes.get(id), fid, wish) for wish in wishes)
            while self._queue:
                await self._visit_directory(*self._queue.popleft())
            new = [key for key in self.unlisted if key not in asked]
            if not is_asked_for:
                new = [key for key in new if not self._volumes.get(key[0]).policy.is_metered]
            if not new or not may_fetch:
                return
            asked.update(new)
            await self._fetch(new)

    def absent(self) -> list[HoardEntry]:
        """The entries whose paths lead nowhere, as far as the cache can tell."""
        if self.unlisted:
            return []
        return [entry for entry, wish in self._own.items() if not wish.is_met]

    def close_censuses(self) -> Iterator[tuple[HoardEntry, Members]]:
        """Gives the `c` and `d` entries that have now been seen whole, with what lies beneath."""
        waiting = {wish.census for wishes in self.unlisted.values() for wish in wishes}
        for entry, wish in self._own.items():
            census = wish.census
            if census and census.is_open and census.directories and census not in waiting:
                census.is_open = False
                yield entry, tuple(wish.leaves())

    async def _fetch(self, directories: list[ObjectId]) -> None:
        for id in dict.fromkeys(id for id, _ in directories):
            lister = self._volumes.get(id).lister
            fids = [fid for other, fid in directories if other == id]
            # What does not arrive stays in `unlisted`, and is reported from there.
            with suppress(LinkDown, Refused):
                for start in range(0, len(fids), MAX_PAGE_ROWS):
                    await lister.fetch_many(fids[start : start + MAX_PAGE_ROWS], Priority.HOARDING)

    async def _visit_directory(self, volume: Volume, directory: Fid, wish: Wish) -> None:
        tree, key = volume.tree, (volume.id, directory)
        if wish in self._laid.get(key, ()) and tree.listed(directory):
            return
        if directory == ROOT and self._on_volume:
            self._on_volume(volume)
        if directory != ROOT and tree.object(directory) is None:
            return
        wish.is_met = True
        self.directories[key] = max(self.directories.get(key, MIN_PRIORITY), wish.priority)
        if wish.also:
            self._queue.append(_Visit(volume, directory, wish.also))
        if not tree.listed(directory):
            self._laid.get(key, {}).pop(wish, None)
            self.unlisted.setdefault(key, {})[wish] = None
            return
        if wish.census and wish.is_counting:
            if key in wish.census.directories:
                return
            wish.census.directories.add(key)
        self._laid.setdefault(key, {})[wish] = None
        wants_all = wish.others or wish.is_counting
        names = (name for name, _ in tree.entries(directory)) if wants_all else list(wish.named)
        for name in names:
            self._visit_child(volume, Place(directory, name), wish)
            await self._pace()

    def _visit_child(self, volume: Volume, place: Place, parent_wish: Wish) -> None:
        if place.name == b"..":
            if above := self._above(volume, place.directory):
                self._queue.append(_Visit(*above, parent_wish.named[place.name]))
        elif obj := volume.tree.at(place):
            for wish in parent_wish.for_child(place.name):
                self._visit(volume, place, obj, wish)

    def _visit(self, volume: Volume, place: Place, obj: Object, wish: Wish) -> None:
        if obj.kind is Kind.DIRECTORY:
            self._queue.append(_Visit(volume, obj.fid, wish))
        elif obj.kind is Kind.MOUNT_POINT:
            mounted = self._volumes.get(int(obj.target), (volume.id, place))
            self._mounted_in[mounted.id] = volume, place.directory
            self._queue.append(_Visit(mounted, ROOT, wish))
        elif obj.kind is Kind.SYMLINK:
            # A link that was only come upon must not widen the hoard to all that surrounds it.
            if not wish.priority or not self._leads_up(volume, place, obj.target):
                self._follow(volume, place, obj, wish)
        else:
            wish.is_met = True
            if wish.priority and obj.kind is Kind.FILE:
                key = volume.id, obj.fid
                self.files[key] = max(self.files.get(key, 0), wish.priority)
            if wish.also:
                self._visit(volume, place, obj, wish.also)

    def _follow(self, volume: Volume, place: Place, link: Object, wish: Wish) -> None:
        if wish.hops >= _MAX_HOPS or (place, link.fid, wish) in self._followed:
            return
        self._followed.add((place, link.fid, wish))
        start, target = Wish(hops=wish.hops + 1), link.target
        if not target.startswith(b"/"):
            start.down(target).also = wish
            self._queue.append(_Visit(volume, place.directory, start))
        elif (target + b"/").startswith(self._mount + b"/") and (root := self._volumes.root()):
            start.down(target[len(self._mount) :]).also = wish
            self._queue.append(_Visit(root, ROOT, start))

    def _leads_up(self, volume: Volume, place: Place, target: bytes) -> bool:
        path = self._mount + b"/" + self._volumes.path(volume.id, place)
        destination = os.path.normpath(os.path.join(os.path.dirname(path), target))
        return path.startswith(destination.rstrip(b"/") + b"/")

    def _above(self, volume: Volume, directory: Fid) -> tuple[Volume, Fid] | None:
        if directory == ROOT:
            return self._mounted_in.get(volume.id)
        obj = volume.tree.object(directory)
        return (volume, volume.tree.place_of(obj).directory) if obj and obj.links else None

    async def _pace(self) -> None:
        self._steps += 1
        if self._steps % _SLICE == 0:
            await asyncio.sleep(0)
