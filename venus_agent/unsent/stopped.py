"""Exporting from a state folder on which no Venus runs."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from cluster.host import Host
from cluster.host.lock import lock_folder
from rpc2 import Identity, LinkDown, Role
from venus_agent.cache.schema import DATABASE_NAME
from venus_agent.control.messages.unsent import Member, Piece
from venus_agent.errors import CommandError
from venus_agent.settings import Settings
from venus_agent.unsent.damage import find_damage
from venus_agent.unsent.export import exported
from venus_agent.unsent.index import NAME
from venus_agent.unsent.rescue import rescued
from venus_agent.venus import Venus

Add = Callable[[Member | Piece], None]


def export_stopped(state: Path, add: Add) -> str | None:
    """If the database is damaged, it says how, and uses the rescue index."""
    if not any((state / name).exists() for name in (DATABASE_NAME, NAME)):
        raise CommandError(f"{state} holds no cache: give the right folder with --state")
    with lock_folder(state, "export"):
        return asyncio.run(export_from(Host.real(state), add))


async def export_from(host: Host, add: Add) -> str | None:
    if damage := find_damage(host.disk, thorough=True):
        for item in rescued(host.disk):
            add(item)
        return damage
    # It is never started, so it sends, publishes and evicts nothing.
    nowhere = _Nowhere()
    venus = Venus(host, nowhere, Identity(Role.DEVICE, ""), (), nowhere, Settings(), _fail)
    try:
        venus.servers.disconnected_by_choice = True
        venus.volumes.open_all()
        for item in exported(venus):
            add(item)
    finally:
        await venus.tasks.stop()
        venus.cache.close()
    return None


class _Nowhere:
    """Stands in for the network and the kernel."""

    async def dial(self, address: str, service: object, expect: str | None = None) -> NoReturn:
        raise LinkDown("an export uses no network")

    async def listen(self, address: str, service: object, on_connection: object) -> NoReturn:
        raise LinkDown("an export uses no network")

    def invalidate_entry(self, parent: int, name: bytes) -> None:
        pass

    def invalidate_node(self, node: int, content: bool) -> None:
        pass

    def is_locked(self, inode: int) -> bool:
        return False

    async def settle(self) -> None:
        pass


def _fail(error: BaseException) -> None:
    raise error
