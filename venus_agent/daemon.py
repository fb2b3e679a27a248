"""The running Venus: the core, its mount and its control socket, from start to stop."""

import asyncio
import logging
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path

from cluster import enrolment
from cluster.host import Host
from cluster.host.database import DatabaseDamaged
from cluster.host.lock import lock_folder
from rpc2 import TlsNetwork
from venus_agent import kernel
from venus_agent.control.aliases import add_aliases
from venus_agent.control.basics import Basics
from venus_agent.control.hoard import Hoarding
from venus_agent.control.links import Links
from venus_agent.control.messages.basics import UNMOUNT
from venus_agent.control.messages.history import ACL
from venus_agent.control.server import ControlServer, Note
from venus_agent.control.wire import MOUNT_NOTE
from venus_agent.desktop import Notifier, desktop
from venus_agent.errors import CommandError
from venus_agent.feed import Feed
from venus_agent.history.commands import add_history_commands
from venus_agent.renewal import Renewal
from venus_agent.repair.wiring import add_repair
from venus_agent.rights import access_list
from venus_agent.settings import Settings
from venus_agent.telemetry.wiring import reporting
from venus_agent.transactions.commands import serving_transactions
from venus_agent.unsent import damage
from venus_agent.unsent.commands import UnsentCommands
from venus_agent.unsent.indexer import Indexer
from venus_agent.venus import Venus

log = logging.getLogger(__name__)

_LAST_WRITES_S = 5.0


async def serve(
    state: Path, folder: Path, settings: Settings, on_ready: Callable[[], None]
) -> None:
    """Returns when Venus has been told to stop, or its folder was unmounted."""
    membership = enrolment.load(state)
    stopping = asyncio.Event()
    failures: list[BaseException] = []

    def on_failure(error: BaseException) -> None:
        if not isinstance(error, DatabaseDamaged):
            log.critical("Venus stops after an internal error", exc_info=error)
        elif not failures:
            log.error("Venus stops, to start afresh: %s", error)
        failures.append(error)
        stopping.set()

    async def unmount(_: None, note: Note) -> None:
        stopping.set()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    async with AsyncExitStack() as stack:
        stack.enter_context(lock_folder(state, "Venus"))
        damage.set_aside_if_damaged(state)
        control = ControlServer(state)
        stack.push_async_callback(control.stop)
        control.listen()
        session = await kernel.mount(folder, shared=settings.owner is None)
        try:
            stack.enter_context(_noted(state, folder))
            network = TlsNetwork(membership.credentials)
            identity, contacts = membership.identity, membership.servers
            venus = Venus(
                Host.real(state), network, identity, contacts, session, settings, on_failure
            )
            # The core stops after the mount, so that it takes the last closes.
            stack.push_async_callback(venus.stop)
            venus.cache.database.sql.on_damage.append(on_failure)
            stack.push_async_callback(Indexer(venus).finish)
        finally:
            stack.push_async_callback(session.unmount)
        venus.start()
        session.serve(venus.files)
        await session.ready()

        control.add(UNMOUNT, unmount)
        _add_features(venus, state, os.fsencode(folder), control)
        stack.enter_context(serving_transactions(venus, state, folder, control))
        stack.enter_context(reporting(venus, control))
        Renewal(venus, network, state, membership)
        await control.start()
        stack.push_async_callback(control.stop)
        log.info("%s is mounted at %s", identity.name, folder)
        on_ready()

        unmounted = asyncio.create_task(session.wait_closed())
        unmounted.add_done_callback(lambda _: stopping.set())
        await stopping.wait()
        await _collect_mapped_writes(venus)
    if failures:
        raise CommandError(
            f"Venus stopped after an internal error ({failures[0]!r}); unsent work is kept"
        ) from failures[0]


@contextmanager
def _noted(state: Path, folder: Path) -> Iterator[None]:
    """Lets `venus unmount` find what a kill has left behind. A full disk must not stop a mount."""
    note = state / MOUNT_NOTE
    with suppress(OSError):
        note.write_bytes(os.fsencode(folder))
    yield
    note.unlink(missing_ok=True)


async def _collect_mapped_writes(venus: Venus) -> None:
    """The kernel writes a mapped page out before dropping it, but not before an unmount."""
    for node in venus.nodes.open.values():
        if node.file and node.file.writers:
            venus.kernel.invalidate_node(node.id, content=True)
    with suppress(TimeoutError):
        async with asyncio.timeout(_LAST_WRITES_S):
            await venus.kernel.settle()


def _add_features(venus: Venus, state: Path, mount: bytes, control: ControlServer) -> None:
    Basics(venus, mount, control)
    Links(venus, control)
    Hoarding(venus, mount, control)
    add_aliases(venus, control)
    feed = Feed(venus)
    if show := desktop():
        Notifier(feed, venus.tasks, show)
    add_repair(venus, state, feed, control)
    UnsentCommands(venus, feed, control)
    add_history_commands(venus, control)
    control.add(ACL, lambda request, _: access_list(venus, request))
    venus.notices.append(damage.notices(state))
