"""The policy `block`: as in Coda, a name in conflict is a dangling symlink until it is repaired."""

from cluster.volume.ids import NO_VERSION
from cluster.volume.objects import Kind, Object, Place
from cluster.volume.view import ConflictView
from venus_agent.files.nodes import Item, Nodes
from venus_agent.files.special import conflict_id
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes


def blocker(volume: Volume, place: Place) -> Item | None:
    """The symlink to show instead of what is at `place`."""
    if not volume.attachment.location.blocks_conflicts:
        return None
    conflict = volume.local.conflicts.at(place)
    if conflict is None:
        return None
    # It leads through a folder that does not exist, so that writing to it makes no file.
    target = b"@conflict/" + conflict_id(volume.id, conflict).encode()
    fid, by = conflict.versions[0].fid, conflict.by
    times_ns = by.time_ns, by.time_ns, by.time_ns
    link = Object(
        fid, Kind.SYMLINK, 0o777, 0, 0, *times_ns, by, NO_VERSION, (place,), target=target
    )
    return Item(volume, link, place)


class Blocking:
    """Tells the kernel when a name turns into such a link, or back."""

    def __init__(self, volumes: Volumes, nodes: Nodes) -> None:
        self._volumes = volumes
        self._nodes = nodes
        self._blocks: dict[int, bool] = {}

    def conflict_changed(
        self, volume: int, old: ConflictView | None, new: ConflictView | None
    ) -> None:
        if (conflict := old or new) and not (old and new):
            self._nodes.name_changed(volume, conflict.place)

    def atlas_changed(self) -> None:
        for volume in self._volumes:
            blocks = volume.attachment.location.blocks_conflicts
            if self._blocks.get(volume.id) != blocks:
                self._blocks[volume.id] = blocks
                for conflict in volume.local.conflicts.all():
                    self._nodes.name_changed(volume.id, conflict.place)
