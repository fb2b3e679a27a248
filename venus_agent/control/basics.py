"""The handlers of the everyday commands."""

import asyncio
import os

from cluster.commands import plural
from venus_agent import status
from venus_agent.control.messages import basics
from venus_agent.control.server import ControlServer, Note
from venus_agent.errors import CommandError
from venus_agent.sending import send_subtree
from venus_agent.venus import Venus

_PROGRESS_S = 0.5


class Basics:
    def __init__(self, venus: Venus, mount: bytes, control: ControlServer) -> None:
        self._venus = venus
        self._mount = mount
        control.add(basics.WHERE, self._where)
        control.add(basics.STATUS, self._status)
        control.add(basics.CONFLICTS, self._conflicts)
        control.add(basics.SYNC, self._sync)
        control.add(basics.SET_DISCONNECTED, self._set_disconnected)

    async def _where(self, _: None, note: Note) -> basics.Where:
        return basics.Where(self._mount, os.getpid())

    async def _status(self, _: None, note: Note) -> basics.Status:
        return status.status(self._venus, self._mount)

    async def _conflicts(self, _: None, note: Note) -> list[basics.Conflict]:
        return status.conflicts(self._venus, self._mount)

    async def _set_disconnected(self, disconnected: bool, note: Note) -> None:
        self._venus.servers.set_disconnected(disconnected)
        while self._venus.servers.settling:
            await self._venus.servers.changed.wait()
        await self._venus.kernel.settle()

    async def _sync(self, request: basics.Sync, note: Note) -> None:
        if self._venus.servers.disconnected_by_choice:
            raise CommandError("Venus is disconnected by choice: run `venus reconnect` first")
        venus, path = self._venus, request.path
        work = asyncio.create_task(venus.sync() if path is None else send_subtree(venus, path))
        try:
            async with asyncio.timeout(request.timeout_s):
                while not (await asyncio.wait([work], timeout=_PROGRESS_S))[0]:
                    await note(self._progress())
        except TimeoutError:
            left = plural(self._progress().pending_records, "change")
            message = (
                f"not in sync after {request.timeout_s:g} s, with {left} unsent; Venus keeps on"
            )
            raise CommandError(message) from None
        finally:
            work.cancel()
        if shortfalls := work.result():
            reasons = "; ".join(f"{each.volume}: {each.reason}" for each in shortfalls)
            raise CommandError(f"{reasons}{self._obstacle()}. Nothing is lost: see `venus status`")

    def _obstacle(self) -> str:
        """Why the first server is out of reach, if all are."""
        servers = list(status.servers(self._venus))
        if any(server.reachable for server in servers):
            return ""
        return next((f" ({server.name}: {server.error})" for server in servers if server.error), "")

    def _progress(self) -> basics.Progress:
        logs = [volume.local.log for volume in self._venus.volumes]
        return basics.Progress(
            sum(log.unacknowledged_count for log in logs),
            sum(log.unacknowledged_bytes for log in logs),
        )
