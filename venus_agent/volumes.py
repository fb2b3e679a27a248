"""The volumes that this laptop has used. One comes into use when its mount point is crossed."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from cluster.volume.ids import ROOT
from cluster.volume.objects import Place
from venus_agent.cache.database import CacheDatabase
from venus_agent.remote.servers import Servers
from venus_agent.tasks import Signal
from venus_agent.volume import Volume


class Volumes:
    def __init__(
        self, database: CacheDatabase, servers: Servers, make: Callable[[int], Volume]
    ) -> None:
        self.opened = Signal()
        """A volume came into use after the start."""
        self._db = database
        self._servers = servers
        self._make = make
        self._volumes: dict[int, Volume] = {}
        self._mount_points = database.fact("volumes", dict[int, tuple[int, Place] | None], {})
        self._groups = servers.atlas.groups
        servers.atlas_changed.listen(self._on_atlas)

    def __iter__(self) -> Iterator[Volume]:
        return iter(list(self._volumes.values()))

    def open_all(self) -> None:
        for id in self._mount_points:
            self._volumes[id] = self._make(id)
        with suppress(OSError):  # on a full disk, it opens at its first use
            self.root()

    def root(self) -> Volume | None:
        """None until a server has been heard from."""
        return self.get(self._servers.atlas.root_volume) if self._servers.atlas.number else None

    def get(self, id: int, mounted_at: tuple[int, Place] | None = None) -> Volume:
        if id not in self._mount_points or (mounted_at and mounted_at != self._mount_points[id]):
            self._db.set_fact("volumes", self._mount_points | {id: mounted_at})
            self._mount_points[id] = mounted_at
        if id not in self._volumes:
            self._volumes[id] = self._make(id)
            self.opened.fire()
            self._volumes[id].attachment.choose()
        return self._volumes[id]

    def path(self, volume: int, place: Place) -> bytes:
        """From the top of the mount, with no leading slash."""
        return self.beneath(volume, self._volumes[volume].tree.path(place))

    def beneath(self, volume: int, path: bytes) -> bytes:
        """The same for a path from the top of a volume."""
        passed = {self._servers.atlas.root_volume}
        while volume not in passed and (mounted_at := self._mount_points.get(volume)):
            passed.add(volume)
            volume, place = mounted_at
            path = (self._volumes[volume].tree.path(place) + b"/" + path).rstrip(b"/")
        return path

    def _on_atlas(self) -> None:
        with suppress(OSError), self._db:
            self.root()
            if self._groups != self._servers.atlas.groups:
                # Groups decide what the servers show.
                for volume in self:
                    if volume.tree.object(ROOT):
                        volume.local.doubts.add_all()
            self._groups = self._servers.atlas.groups
        for volume in self:
            volume.reintegrator.retry()
