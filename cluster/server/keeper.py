"""The configuration: kept on disk, and passed on to servers that the control plane cannot reach."""

from collections.abc import Callable
from contextlib import closing, suppress

from msgspec import msgpack

from cluster.host import Disk
from cluster.host.database import Database
from cluster.protocol import refusals
from cluster.protocol.configuration import Configuration
from cluster.protocol.peers import NEWER_CONFIGURATION
from cluster.server.storage.space import refusing_when_full
from cluster.server.storage.tables import Table, schema_of
from rpc2 import Connection, LinkDown, Refused

_FORMAT_VERSION = 1
_KEY = b"configuration"
_MAX_VOLUME_ID = (1 << 63) - 1


def _database(disk: Disk) -> Database:
    return Database(disk, "server.db", "server", _FORMAT_VERSION, schema_of("kept"))


def load_configuration(disk: Disk) -> Configuration | None:
    with closing(_database(disk)) as db:
        stored = Table(db, "kept").get(_KEY)
    return msgpack.decode(stored, type=Configuration) if stored else None


class Keeper:
    def __init__(self, disk: Disk, on_change: Callable[[Configuration], None]) -> None:
        self.configuration: Configuration | None = None
        self._disk = disk
        self._on_change = on_change

    @property
    def number(self) -> int:
        return self.configuration.number if self.configuration else 0

    def load(self) -> None:
        self.configuration = load_configuration(self._disk)
        if self.configuration:
            self._on_change(self.configuration)

    def offer(self, configuration: Configuration) -> int:
        """Adopts it if it is newer, and returns the number in force."""
        _check(configuration)
        if self.configuration is None or configuration.number > self.number:
            with closing(_database(self._disk)) as db:
                Table(db, "kept").write([(_KEY, msgpack.encode(configuration))])
                db.sync()
            self.configuration = configuration
            self._on_change(configuration)
        return self.number

    def newer_than(self, number: int) -> tuple[Configuration, ...]:
        return (self.configuration,) if self.configuration and self.number > number else ()

    async def compare_with(self, peer: Connection) -> None:
        """A failure does no harm: the next connection or configuration brings another try."""
        with suppress(LinkDown, Refused), refusing_when_full():
            for newer in await peer.call(NEWER_CONFIGURATION, self.number):
                self.offer(newer)


def _check(configuration: Configuration) -> None:
    numbers = [volume.location.id for volume in configuration.volumes]
    in_range = all(0 <= n <= _MAX_VOLUME_ID for n in (*numbers, *configuration.deleted_volumes))
    if not in_range or len(set(numbers)) != len(numbers):
        raise Refused(refusals.INVALID, "volume ids must be distinct, and not negative")
    for volume in configuration.volumes:
        vsg = volume.location.vsg
        if len(set(vsg)) != len(vsg) or volume.history_days < 0:
            message = f"{volume.location.name} names a server twice, or has a negative history"
            raise Refused(refusals.INVALID, message)
