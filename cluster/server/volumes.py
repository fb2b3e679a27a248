"""The volumes that a server holds, following its configuration."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from cluster.host import Host
from cluster.protocol.configuration import Configuration
from cluster.server.charter import Charter
from cluster.server.replication.peers import Peers
from cluster.server.settings import Settings
from cluster.server.storage.folders import DAMAGE, erase, is_damage, set_aside, stored_volumes
from cluster.server.storage.replica import Replica
from cluster.server.tasks import Task, Tasks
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
        self._retries = Tasks(on_failure)

    def __iter__(self) -> Iterator[Volume]:
        return iter(list(self._open.values()))

    def get(self, volume: int) -> Volume | None:
        return self._open.get(volume)

    def configure(self, configuration: Configuration) -> None:
        """A volume that is not mentioned is closed, and kept."""
        self._retries.cancel()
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
                self._start(charter)

    def close(self) -> list[Task]:
        return self._retries.cancel() + [task for volume in self for task in self._close(volume)]

    def _start(self, charter: Charter) -> None:
        """One volume that cannot be opened must not keep the others from being served."""
        try:
            replica = self._replica(charter)
        except (OSError, *DAMAGE) as error:
            if not isinstance(error, OSError) and not is_damage(error):
                raise
            log.error("cannot open %s: %s", charter.name, error)
            self._retries.spawn(self._start_later(charter), f"open {charter.name}")
            return
        on_failure = partial(self._on_volume_failure, charter)
        volume = Volume(charter, replica, self._peers, self._host, self._settings, on_failure)
        self._open[charter.id] = volume
        volume.start(on_left=partial(self._delete, charter.id))

    async def _start_later(self, charter: Charter) -> None:
        await asyncio.sleep(self._settings.exchange_period_s)
        self._start(charter)

    def _replica(self, charter: Charter) -> Replica:
        if charter.id not in stored_volumes(self._host.disk):
            erase(self._host.disk, charter.id)
        arguments = self._server, charter.id, self._host, self._settings, self._on_failure
        try:
            return Replica(*arguments)
        except DAMAGE as error:
            if not is_damage(error) or not charter.other_members:
                raise
            self._set_aside(charter, error)
            return Replica(*arguments)

    def _on_volume_failure(self, charter: Charter, error: BaseException) -> None:
        volume = self._open.get(charter.id)
        if not is_damage(error):
            self._on_failure(error)
        elif volume is None or volume.charter is not charter:
            return  # that copy was set aside already
        elif charter.other_members:
            with suppress(*DAMAGE):
                self._close(volume)
            self._set_aside(charter, error)
            self._start(replace(charter))
        else:
            log.error("%s is damaged, and has no other copy: %s", charter.name, error)

    def _set_aside(self, charter: Charter, error: BaseException) -> None:
        refuge = set_aside(self._host.disk, charter.id, self._host.rng.randbytes(4).hex())
        log.error("%s is damaged (%s): moved to %s for a refill", charter.name, error, refuge)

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
