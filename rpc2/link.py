"""A connection to one server that comes back by itself."""

import asyncio
import contextlib
import random
from collections.abc import Callable, Sequence

from rpc2.connection import Connection
from rpc2.errors import LinkDown
from rpc2.estimates import Estimates
from rpc2.network import Network
from rpc2.service import Service

_FIRST_DELAY_S = 0.1
_MAX_DELAY_S = 5.0
_STEADY_S = 5.0  # a connection that ends sooner counts as a failed attempt


class Link:
    """`on_change` is called each time `connection` has come up or gone down."""

    def __init__(
        self,
        network: Network,
        name: str,
        addresses: Sequence[str],
        service: Service,
        rng: random.Random,
        on_change: Callable[["Link"], None],
    ) -> None:
        self.name = name
        self.addresses = addresses
        self.last_error = ""
        self.estimates = Estimates()
        self._network = network
        self._service = service
        self._rng = rng
        self._on_change = on_change
        self._connection: Connection | None = None
        self._good_address = ""
        self._task: asyncio.Task[None] | None = None
        self._attempted = asyncio.Event()  # since start
        self._probed = asyncio.Event()  # since the last probe
        self._attempted.set()

    @property
    def connection(self) -> Connection | None:
        return self._connection if self._connection and self._connection.is_open else None

    def start(self) -> None:
        if self._task is None:
            self._attempted.clear()
            self._redial()

    def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            self._task = None
            self._end_attempt()
        if self._connection:
            self._connection.close("disconnected on purpose")
            self._on_close(self._connection)

    async def settled(self) -> None:
        """Return once the first attempt since `start` has ended, either way."""
        await self._attempted.wait()

    async def probe(self) -> Connection | None:
        """Find out now whether the server answers. A stopped link stays down."""
        if connection := self.connection:
            with contextlib.suppress(LinkDown):
                await connection.ping()
                return connection
            if connection.silence_s > _STEADY_S:
                return self.connection
            # Not silent but reset, perhaps by a server that has restarted.
        if self._task is not None and self.connection is None:
            self._probed.clear()
            self._redial()
            await self._probed.wait()
        return self.connection

    def _redial(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._task = asyncio.create_task(self._keep_up(), name=f"link to {self.name}")

    async def _keep_up(self) -> None:
        loop = asyncio.get_running_loop()
        delay_s = _FIRST_DELAY_S
        while True:
            connection = await self._dial()
            self._end_attempt()
            if connection is not None:
                opened_s = loop.time()
                await self._hold(connection)
                if loop.time() - opened_s >= _STEADY_S:
                    delay_s = _FIRST_DELAY_S
            await asyncio.sleep(delay_s * self._rng.uniform(0.5, 1))
            delay_s = min(2 * delay_s, _MAX_DELAY_S)

    async def _dial(self) -> Connection | None:
        errors = []
        for address in sorted(self.addresses, key=lambda address: address != self._good_address):
            try:
                connection = await self._network.dial(address, self._service, expect=self.name)
            except LinkDown as error:
                errors.append(str(error))
            else:
                self._good_address = address
                return connection
        self.last_error = "; ".join(errors) or f"no address is known for {self.name}"
        return None

    async def _hold(self, connection: Connection) -> None:
        old, self.estimates = self.estimates, connection.estimates
        self.estimates.rtt_s = self.estimates.rtt_s or old.rtt_s
        self.estimates.send_bps = self.estimates.send_bps or old.send_bps
        self.estimates.receive_bps = self.estimates.receive_bps or old.receive_bps
        self._connection = connection
        self.last_error = ""
        closed = asyncio.Event()
        connection.on_close(self._on_close)
        connection.on_close(lambda _: closed.set())
        self._on_change(self)
        await closed.wait()

    def _on_close(self, connection: Connection) -> None:
        if connection is self._connection:
            self._connection = None
            self.last_error = connection.close_reason
            self._on_change(self)

    def _end_attempt(self) -> None:
        self._attempted.set()
        self._probed.set()
