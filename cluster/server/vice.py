"""A file server: its parts, wired together."""

import asyncio

from cluster.host import Host
from cluster.protocol.configuration import Configuration
from cluster.protocol.control import ServerStatus
from cluster.server.gate import Gate
from cluster.server.keeper import Keeper
from cluster.server.reception import Reception
from cluster.server.replication.peers import Peers
from cluster.server.routes import add_volume_routes
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from cluster.server.tasks import Tasks
from cluster.server.telemetry.desk import Desk
from cluster.server.volumes import Volumes
from rpc2 import Listener, Network, Service


class Vice:
    """Starts once. It reaches the machine only through `host`, `network` and the running loop."""

    def __init__(
        self, name: str, host: Host, network: Network, settings: Settings | None = None
    ) -> None:
        self.name = name
        self.address = ""
        self.failed = asyncio.Event()
        """Set when background work has failed. The server must then be stopped."""
        self._network = network
        self._listener: Listener | None = None
        self._service = Service()
        self._tasks = Tasks(self._on_failure)
        self._gate = Gate(host.now_ns)
        self._keeper = Keeper(host.disk, self._on_configuration)
        self._peers = Peers(name, network, self._service, host.rng, self._on_peer_change)
        self._volumes = Volumes(name, self._peers, host, settings or Settings(), self._on_failure)
        self._reception = Reception(
            name, self._gate, self._keeper, self._volumes, self._peers, host.disk, self._tasks
        )
        self._reception.add_routes(self._service)
        add_volume_routes(self._service, self._gate, self._volumes)
        self._desk = Desk(self._gate, self._volumes, host, settings or Settings())
        self._desk.add_routes(self._service)

    async def start(self, listen_address: str) -> None:
        """Raises OSError or FormatError, having stopped again."""
        try:
            self._keeper.load()
            self._listener = await self._network.listen(
                listen_address, self._service, self._reception.on_connection
            )
        except BaseException:
            await self.stop()
            raise
        self.address = self._listener.address

    async def stop(self) -> None:
        if self._listener:
            self._listener.close()
        self._reception.close()
        self._desk.close()
        self._peers.stop()
        if cancelled := self._tasks.cancel() + self._volumes.close():
            await asyncio.wait(cancelled)

    def status(self) -> ServerStatus:
        return self._reception.status()

    def replica(self, volume: int) -> Replica | None:
        """For inspection: `.state` is its `State`, and `.chunks.read(id)` gives a chunk or None."""
        held = self._volumes.get(volume)
        return held.replica if held else None

    def _on_configuration(self, configuration: Configuration) -> None:
        self._gate.configure(configuration)
        self._peers.configure(configuration.servers)
        self._reception.announce()
        self._volumes.configure(configuration)

    def _on_peer_change(self, name: str) -> None:
        self._reception.on_peer_change(name)

    def _on_failure(self, error: BaseException) -> None:
        self.failed.set()
        context = {"message": f"background work of {self.name} failed", "exception": error}
        asyncio.get_running_loop().call_exception_handler(context)
