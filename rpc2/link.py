"""A connection to one server that comes back by itself."""

import asyncio
import contextlib
import math
import random
from collections.abc import Callable, Sequence

from rpc2.connection import Connection
from rpc2.errors import LinkDown
from rpc2.estimates import Estimates
from rpc2.network import Network
from rpc2.service import Service

_FIRST_DELAY_S = 0.1
_MAX_DELAY_S = 5.0
_YOUNG_S = 1.0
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
        self._attempt_ended = asyncio.Event()
        # Probes share an attempt that is young or a probe's own. If each began anew, frequent
        # probes would never let a modem finish its handshake.
        self._shared_until_s = -math.inf
        self._attempted.set()

    @property
    def connection(self) -> Connection | None:
        return self._connection if self._connection and self._connection.is_open else None

    def start(self) -> None:
        if self._task is None:
            self._attempted.clear()
            self._redial(shared_s=_YOUNG_S)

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
        loop = asyncio.get_running_loop()
        started_s = loop.time()
        if connection := self.connection:
            with contextlib.suppress(LinkDown):
                await connection.ping()
        elif started_s < self._shared_until_s:
            await self._attempt_ended.wait()
        # A quick failure is old news: a reset by a server that has restarted, or a refusal from
        # before the link came back.
        is_in_doubt = self.connection is None and loop.time() - started_s < _STEADY_S
        if is_in_doubt and self._task is not None:
            if loop.time() >= self._shared_until_s:
                self._redial(shared_s=math.inf)
            await self._attempt_ended.wait()
        return self.connection

    def _redial(self, shared_s: float) -> None:
        if self._task is not None:
            self._task.cancel()
        self._begin_attempt(shared_s)
        self._task = asyncio.create_task(self._keep_up(), name=f"link to {self.name}")

    async def _keep_up(self) -> None:
        loop = asyncio.get_running_loop()
        delay_s = _FIRST_DELAY_S
        while True:
            connection = await self._dial()
            if connection is None:
                self._end_attempt()
            else:
                opened_s = loop.time()
                await self._hold(connection)
                if loop.time() - opened_s >= _STEADY_S:
                    delay_s = _FIRST_DELAY_S
            await asyncio.sleep(delay_s * self._rng.uniform(0.5, 1))
            delay_s = min(2 * delay_s, _MAX_DELAY_S)
            self._begin_attempt(shared_s=_YOUNG_S)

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
        # Not called from this task, which must outlive any fault of the callback.
        asyncio.get_running_loop().call_soon(self._on_change, self)
        self._end_attempt()
        await closed.wait()

    def _on_close(self, connection: Connection) -> None:
        if connection is self._connection:
            self._connection = None
            self.last_error = connection.close_reason
            self._on_change(self)

    def _begin_attempt(self, shared_s: float) -> None:
        self._shared_until_s = asyncio.get_running_loop().time() + shared_s
        self._attempt_ended.clear()

    def _end_attempt(self) -> None:
        self._shared_until_s = -math.inf
        self._attempted.set()
        self._attempt_ended.set()
