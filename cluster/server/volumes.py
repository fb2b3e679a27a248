"""The volumes that a server holds, following its configuration."""

import logging
from collections.abc import Callable, Iterator
from functools import partial

from cluster.host import Host
from cluster.host.database import FormatError
from cluster.protocol.configuration import Configuration
from cluster.server.charter import Charter
from cluster.server.replication.peers import Peers
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica, erase, set_aside, stored_volumes
from cluster.server.tasks import Task
from cluster.server.volume import Volume

log = logging.getLogger("vice")


class Volumes:
    def __init__(
        self,
        server: str,
        peers: Peers,
        host: Host,
        settings: Settings,
        on_failure: Callable[[BaseException], None],
    ) -> None:
        self._server = server
        self._peers = peers
        self._host = host
        self._settings = settings
        self._on_failure = on_failure
        self._open: dict[int, Volume] = {}

    def __iter__(self) -> Iterator[Volume]:
        return iter(list(self._open.values()))

    def get(self, volume: int) -> Volume | None:
        return self._open.get(volume)

    def configure(self, configuration: Configuration) -> None:
        """May be repeated after a failure. A volume that is not mentioned is closed, and kept."""
        for number in configuration.deleted_volumes:
            self._delete(number)
        wanted = {
            settings.location.id: Charter(self._server, settings, configuration.number)
            for settings in configuration.volumes
            if settings.location.id not in configuration.deleted_volumes
        }
        for volume in self:
            if charter := wanted.get(volume.charter.id):
                volume.charter.volume = charter.volume
                volume.charter.configuration_number = configuration.number
                volume.on_charter_change()
            else:
                self._close(volume)
        stored = stored_volumes(self._host.disk)
        for number, charter in wanted.items():
            if number not in self._open and (charter.is_member or number in stored):
                if number not in stored:
                    erase(self._host.disk, number)
                self._start(charter)

    def close(self) -> list[Task]:
        return [task for volume in self for task in self._close(volume)]

    def _start(self, charter: Charter) -> None:
        replica = self._replica(charter)
        volume = Volume(charter, replica, self._peers, self._host, self._settings, self._on_failure)
        self._open[charter.id] = volume
        volume.start(on_left=partial(self._delete, charter.id))
        volume.on_charter_change()
        volume.lifecycle.found_if_new()

    def _replica(self, charter: Charter) -> Replica:
        arguments = self._server, charter.id, self._host, self._settings, self._on_failure
        try:
            return Replica(*arguments)
        except FormatError as error:
            # Only damage has a cause. A format that this release does not know is no damage.
            if error.__cause__ is None or not charter.other_members:
                raise
            refuge = set_aside(self._host.disk, charter.id, self._host.rng.randbytes(4).hex())
            log.error("%s; moved it to %s, and filling %s afresh", error, refuge, charter.name)
            return Replica(*arguments)

    def _close(self, volume: Volume) -> list[Task]:
        del self._open[volume.charter.id]
        # Should the volume return, its ticks may start again, which one connection must not see.
        for connection in volume.callbacks.connections:
            connection.close(f"the server no longer holds {volume.charter.name}")
        return volume.close()

    def _delete(self, number: int) -> None:
        if volume := self._open.get(number):
            log.info("deleting this server's copy of %s", volume.charter.name)
            self._close(volume)
        erase(self._host.disk, number)
