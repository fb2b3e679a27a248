"""A server's connections, and the procedures that are about no one volume."""

from importlib.metadata import version

from cluster.host import Disk
from cluster.protocol import refusals
from cluster.protocol.caching import MAX_PAGE_ROWS, VALIDATE, Break, Standing, Validate, Validated
from cluster.protocol.configuration import Configuration, atlas_for
from cluster.protocol.control import (
    CONFIGURE,
    GET_CONFIGURATION,
    STATUS,
    ClientStatus,
    ServerStatus,
)
from cluster.protocol.peers import NEWER_CONFIGURATION
from cluster.server.gate import Gate
from cluster.server.keeper import Keeper
from cluster.server.replication.peers import Peers
from cluster.server.routes import CLIENTS, CONTROL, SERVERS
from cluster.server.serving.bounds import require_at_most
from cluster.server.serving.callbacks import send_break
from cluster.server.storage.space import refusing_when_full
from cluster.server.tasks import Tasks
from cluster.server.volume import status_of
from cluster.server.volumes import Volumes
from rpc2 import Call, Connection, Refused, Role, Service

RELEASE = version("codetta")


class Reception:
    def __init__(
        self,
        server: str,
        gate: Gate,
        keeper: Keeper,
        volumes: Volumes,
        peers: Peers,
        disk: Disk,
        tasks: Tasks,
    ) -> None:
        self._server = server
        self._gate = gate
        self._keeper = keeper
        self._volumes = volumes
        self._peers = peers
        self._disk = disk
        self._tasks = tasks
        self._connections: dict[Connection, None] = {}

    def add_routes(self, service: Service) -> None:
        service.add(VALIDATE, self._validate)
        service.add(CONFIGURE, self._configure)
        service.add(GET_CONFIGURATION, self._get_configuration)
        service.add(STATUS, self._status)
        service.add(NEWER_CONFIGURATION, self._newer_configuration)

    def on_connection(self, connection: Connection) -> None:
        """One that is not welcome stays open, so that its first call can be told why."""
        self._connections[connection] = None
        connection.on_close(self._connections.pop)
        if connection.peer.role is Role.SERVER and not self._gate.objection(connection.peer):
            self._peers.accept(connection)

    def on_peer_change(self, name: str) -> None:
        if connection := self._peers.connection(name):
            if objection := self._gate.objection(connection.peer):
                connection.close(objection)
            else:
                self._compare_with(connection)
        for volume in self._volumes:
            volume.replicator.on_peer_change(name)

    def announce(self) -> None:
        """Cuts off whoever a new configuration excludes, and tells the others."""
        for connection in [*self._connections, *self._peers.dialled()]:
            if objection := self._gate.objection(connection.peer):
                connection.close(objection)
            elif connection.peer.role is Role.DEVICE:
                self._tasks.spawn(send_break(connection, Break(None)), "announce an atlas")
            elif connection.peer.role is Role.SERVER:
                self._compare_with(connection)

    def close(self) -> None:
        for connection in list(self._connections):
            connection.close("the server is stopping")

    def status(self) -> ServerStatus:
        devices = (c.peer for c in self._connections if c.peer.role is Role.DEVICE)
        return ServerStatus(
            self._server,
            RELEASE,
            self._keeper.number,
            *self._disk.space(),
            tuple(status_of(volume.charter, volume.replica) for volume in self._volumes),
            tuple(dict.fromkeys(ClientStatus(peer.name, peer.user) for peer in devices)),
            tuple(self._peers.connected()),
        )

    async def _validate(self, call: Call, request: Validate) -> Validated:
        self._gate.admit(call, CLIENTS)
        require_at_most(len(request.stamps), MAX_PAGE_ROWS, "volumes")
        standings = tuple(self._standing(call, *pair) for pair in request.stamps)
        newer = self._keeper.newer_than(request.atlas_number)
        return Validated(standings, atlas_for(newer[0], call.peer.user) if newer else None)

    def _standing(self, call: Call, number: int, stamp: bytes) -> Standing:
        volume = self._volumes.get(number)
        if volume is None or not volume.is_serving:
            return Standing.UNAVAILABLE
        if stamp != volume.replica.position.stamp:
            return Standing.STALE
        volume.callbacks.grant(call.connection)
        return Standing.CURRENT

    async def _configure(self, call: Call, configuration: Configuration) -> int:
        self._gate.admit(call, CONTROL)
        with refusing_when_full():
            return self._keeper.offer(configuration)

    async def _get_configuration(self, call: Call, _: None) -> tuple[Configuration, ...]:
        self._gate.admit(call, CONTROL)
        return (self._keeper.configuration,) if self._keeper.configuration else ()

    async def _status(self, call: Call, _: None) -> ServerStatus:
        self._gate.admit(call, CONTROL + SERVERS)
        # `vice status` calls with the server's own certificate.
        if call.peer.role is Role.SERVER and call.peer.name != self._server:
            raise Refused(refusals.UNAUTHORISED, "this call is not for other servers")
        return self.status()

    async def _newer_configuration(self, call: Call, number: int) -> tuple[Configuration, ...]:
        self._gate.admit(call, SERVERS)
        if number > self._keeper.number:
            self._compare_with(call.connection)
        return self._keeper.newer_than(number)

    def _compare_with(self, peer: Connection) -> None:
        self._tasks.spawn(self._keeper.compare_with(peer), "compare configurations")
