"""Calling servers as the control plane, from ordinary blocking code.

    status = call(server, STATUS, None)

    with connect(server) as session:
        session.call(PROCEDURE, request)
        session.run(transfer(session.connection))   # a coroutine, for streams

Failures are rpc2's: LinkDown and Refused. The ORM may not be used inside a coroutine.
"""

import asyncio
import os
import threading
from collections.abc import Coroutine, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from rpc2 import Connection, LinkDown, Priority, Procedure, Refused, Service, TlsNetwork
from rpc2.procedures import Rep, Req
from webadmin.authority.issuing import control_credentials
from webadmin.inventory.models import Server

T = TypeVar("T")

DIAL_TIMEOUT_S = 5
CALL_TIMEOUT_S = 30

_starting = threading.Lock()


class Session:
    """An open connection. It has no time limit: rpc2 ends it when the server falls silent."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection

    def call(
        self,
        procedure: Procedure[Req, Rep],
        request: Req,
        priority: Priority = Priority.FOREGROUND,
    ) -> Rep:
        return self.run(self.connection.call(procedure, request, priority))

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return _run(work)


@contextmanager
def connect(server: Server, service: Service | None = None) -> Iterator[Session]:
    connection = _run(_dial(TlsNetwork(control_credentials()), server, service or Service()))
    try:
        yield Session(connection)
    finally:
        _loop().call_soon_threadsafe(connection.close)


def call(
    server: Server, procedure: Procedure[Req, Rep], request: Req, timeout_s: float = CALL_TIMEOUT_S
) -> Rep:
    outcome = call_each([server], procedure, request, timeout_s)[server]
    if isinstance(outcome, LinkDown | Refused):
        raise outcome
    return outcome


def call_each(
    servers: Iterable[Server],
    procedure: Procedure[Req, Rep],
    request: Req,
    timeout_s: float = CALL_TIMEOUT_S,
) -> dict[Server, Rep | LinkDown | Refused]:
    """Calls them all at once, and gives each one's reply or failure."""
    if not (callees := list(servers)):
        return {}
    network = TlsNetwork(control_credentials())

    async def outcome(server: Server) -> Rep | LinkDown | Refused:
        try:
            async with asyncio.timeout(timeout_s):
                connection = await _dial(network, server, Service())
                try:
                    return await connection.call(procedure, request)
                finally:
                    connection.close()
        except TimeoutError:
            return LinkDown(f"no answer within {timeout_s:g} s")
        except (LinkDown, Refused) as failure:
            return failure

    async def outcomes() -> list[Rep | LinkDown | Refused]:
        return await asyncio.gather(*map(outcome, callees))

    return dict(zip(callees, _run(outcomes()), strict=True))


async def _dial(network: TlsNetwork, server: Server, service: Service) -> Connection:
    """Tries every address at once, so that a dead one cannot use up the time."""
    dials = [asyncio.create_task(network.dial(a, service, server.name)) for a in server.addresses]
    chosen, failure = None, LinkDown(f"no answer within {DIAL_TIMEOUT_S} s")
    try:
        for dial in asyncio.as_completed(dials, timeout=DIAL_TIMEOUT_S):
            try:
                chosen = await dial
                return chosen
            except LinkDown as error:
                failure = error
            except TimeoutError:
                break
        raise failure
    finally:
        for task in dials:
            if not task.cancel() and not task.exception() and task.result() is not chosen:
                task.result().close()


def _run(work: Coroutine[Any, Any, T]) -> T:
    return asyncio.run_coroutine_threadsafe(work, _loop()).result()


def _loop() -> asyncio.AbstractEventLoop:
    with _starting:
        return _loop_of(os.getpid())


@cache
def _loop_of(pid: int) -> asyncio.AbstractEventLoop:
    """It runs between calls too, so that keepalives are answered. A fork needs its own."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="rpc2", daemon=True).start()
    return loop
