"""Which unsent records `venus sync PATH` asks for."""

from cluster.volume import keys
from cluster.volume.ids import Fid
from cluster.volume.objects import TOP, Place
from venus_agent.cache.tree import CachedTree
from venus_agent.cml.log import Pending


class Subtree:
    """What is at a name, or was there, and all beneath it."""

    def __init__(self, tree: CachedTree, place: Place) -> None:
        self._tree = tree
        self._place = place
        self._top = entry.fid if (entry := tree.entry(place)) else None

    def is_changed_by(self, pending: Pending) -> bool:
        return self._place == TOP or any(map(self._has_row, pending.rows))

    def _has_row(self, key: bytes) -> bool:
        if key[:1] == keys.ENTRY:
            return self._has(keys.place_in(key))
        obj = self._tree.object(keys.fid_in(key)) if key[:1] == keys.OBJECT else None
        return obj is not None and any(map(self._has, obj.links))

    def _has(self, place: Place) -> bool:
        return place == self._place or self._is_beneath(place.directory)

    def _is_beneath(self, directory: Fid) -> bool:
        return any(obj.fid == self._top for obj in self._tree.ancestors(directory))
