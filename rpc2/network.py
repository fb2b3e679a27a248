"""The seam between programs and the network, which the simulator replaces."""

from collections.abc import Callable
from typing import Protocol

from rpc2.connection import Connection
from rpc2.service import Service


class Listener(Protocol):
    @property
    def address(self) -> str:
        """With the port that was chosen, if 0 was asked for."""

    def close(self) -> None:
        """Stop accepting. Connections already handed over stay open."""


class Network(Protocol):
    async def dial(self, address: str, service: Service, expect: str | None = None) -> Connection:
        """Connect to "host:port", which must be the server named `expect`, or raise LinkDown."""

    async def listen(
        self, address: str, service: Service, on_connection: Callable[[Connection], None]
    ) -> Listener:
        """Accept connections, calling back before any of their handlers run, or raise OSError."""


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not (port.isascii() and port.isdigit()) or int(port) > 65535:
        raise ValueError(f"{address!r} is not an address of the form host:port")
    return host.removeprefix("[").removesuffix("]"), int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
