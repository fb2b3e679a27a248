"""Names that this laptop has just vacated. A new file there is a save of the old one."""

import asyncio

from msgspec.structs import replace

from cluster.volume.ids import Fid
from cluster.volume.objects import Place
from cluster.volume.records import Seen

_WINDOW_S = 30.0
_MAX_NAMES = 1000


class Vacancies:
    def __init__(self) -> None:
        self._by_place: dict[Place, tuple[float, Seen]] = {}
        self._by_fid: dict[Fid, Place] = {}

    def note(self, place: Place, predecessor: Seen | None) -> None:
        self.take(place)
        if predecessor and predecessor.content:
            self.forget(predecessor.fid)
            self._by_place[place] = asyncio.get_running_loop().time() + _WINDOW_S, predecessor
            self._by_fid[predecessor.fid] = place
            if len(self._by_place) > _MAX_NAMES:
                self.take(next(iter(self._by_place)))

    def claim(self, place: Place) -> None:
        """A file is being written there. It is the successor, however long that takes."""
        if predecessor := self.take(place):
            self.note(place, predecessor)
            self._by_place[place] = float("inf"), predecessor

    def take(self, place: Place) -> Seen | None:
        if place not in self._by_place:
            return None
        until_s, predecessor = self._by_place.pop(place)
        del self._by_fid[predecessor.fid]
        return predecessor if asyncio.get_running_loop().time() < until_s else None

    def edited(self, now: Seen) -> None:
        """This laptop has changed what the servers will hold of the old file."""
        if place := self._by_fid.get(now.fid):
            until_s, before = self._by_place[place]
            self._by_place[place] = until_s, replace(now, place=place, is_kept=before.is_kept)

    def forget(self, fid: Fid) -> None:
        if place := self._by_fid.get(fid):
            self.take(place)
