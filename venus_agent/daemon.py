"""The running Venus: the core, its mount and its control socket, from start to stop."""

import asyncio
import logging
import os
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path

from cluster import enrolment
from cluster.host import Host
from cluster.host.lock import lock_folder
from rpc2 import TlsNetwork
from venus_agent import kernel
from venus_agent.control.basics import Basics
from venus_agent.control.messages.basics import UNMOUNT
from venus_agent.control.server import ControlServer, Note
from venus_agent.errors import CommandError
from venus_agent.renewal import Renewal
from venus_agent.settings import Settings
from venus_agent.venus import Venus

log = logging.getLogger(__name__)


async def serve(
    state: Path, folder: Path, settings: Settings, on_ready: Callable[[], None]
) -> None:
    """Returns when Venus has been told to stop, or its folder was unmounted."""
    membership = enrolment.load(state)
    stopping = asyncio.Event()
    failures: list[BaseException] = []

    def on_failure(error: BaseException) -> None:
        log.critical("Venus stops after an internal error", exc_info=error)
        failures.append(error)
        stopping.set()

    async def unmount(_: None, note: Note) -> None:
        stopping.set()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    async with AsyncExitStack() as stack:
        stack.enter_context(lock_folder(state, "Venus"))
        session = await kernel.mount(folder, shared=settings.owner is None)
        try:
            network = TlsNetwork(membership.credentials)
            identity, contacts = membership.identity, membership.servers
            venus = Venus(
                Host.real(state), network, identity, contacts, session, settings, on_failure
            )
            # The core stops after the mount, so that it takes the last closes.
            stack.push_async_callback(venus.stop)
        finally:
            stack.push_async_callback(session.unmount)
        venus.start()
        session.serve(venus.files)
        await session.ready()

        control = ControlServer(state)
        control.add(UNMOUNT, unmount)
        _add_features(venus, os.fsencode(folder), control)
        Renewal(venus, network, state, membership)
        await control.start()
        stack.push_async_callback(control.stop)
        log.info("%s is mounted at %s", identity.name, folder)
        on_ready()

        unmounted = asyncio.create_task(session.wait_closed())
        unmounted.add_done_callback(lambda _: stopping.set())
        await stopping.wait()
    if failures:
        raise CommandError(
            f"Venus stopped after an internal error ({failures[0]!r}); unsent work is kept"
        )


def _add_features(venus: Venus, mount: bytes, control: ControlServer) -> None:
    Basics(venus, mount, control)
