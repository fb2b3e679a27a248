"""This server's connections to the other servers."""

import random
from collections.abc import Callable

from cluster.protocol.configuration import ServerAddress
from rpc2 import Connection, Link, Network, Service


class Peers:
    """Each server dials all others, so a pair has two connections, and either one will do."""

    def __init__(
        self,
        name: str,
        network: Network,
        service: Service,
        rng: random.Random,
        on_change: Callable[[str], None],
    ) -> None:
        self._name = name
        self._network = network
        self._service = service
        self._rng = rng
        self._on_change = on_change
        self._links: dict[str, Link] = {}
        self._accepted: dict[str, Connection] = {}

    def configure(self, servers: tuple[ServerAddress, ...]) -> None:
        wanted = {server.name: server.addresses for server in servers if server.name != self._name}
        for name in [name for name in self._links if name not in wanted]:
            self._links.pop(name).stop()
        for name, addresses in wanted.items():
            if name not in self._links:
                self._links[name] = Link(
                    self._network, name, addresses, self._service, self._rng, self._on_link
                )
                self._links[name].start()
            self._links[name].addresses = addresses

    def accept(self, connection: Connection) -> None:
        if connection.peer.name != self._name:
            self._accepted[connection.peer.name] = connection
            connection.on_close(self._on_close)
            self._on_change(connection.peer.name)

    def connection(self, name: str) -> Connection | None:
        if (link := self._links.get(name)) and link.connection:
            return link.connection
        accepted = self._accepted.get(name)
        return accepted if accepted and accepted.is_open else None

    def is_configured(self, name: str) -> bool:
        return name in self._links

    def is_untried(self, name: str) -> bool:
        """Whether the first attempt to reach a server is still under way."""
        link = self._links.get(name)
        return link is not None and not link.last_error and self.connection(name) is None

    def connected(self) -> list[str]:
        return [name for name in sorted({*self._links, *self._accepted}) if self.connection(name)]

    def dialled(self) -> list[Connection]:
        return [link.connection for link in self._links.values() if link.connection]

    async def probe(self, name: str) -> None:
        """Finds out now, rather than at the next retry, whether a server answers."""
        if self.connection(name) is None and (link := self._links.get(name)):
            await link.probe()

    def stop(self) -> None:
        self.configure(())

    def _on_link(self, link: Link) -> None:
        self._on_change(link.name)

    def _on_close(self, connection: Connection) -> None:
        if self._accepted.get(connection.peer.name) is connection:
            del self._accepted[connection.peer.name]
        self._on_change(connection.peer.name)
