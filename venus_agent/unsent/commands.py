"""The handlers of `venus pending`, `watch`, `export` and `discard`."""

import asyncio
from contextlib import closing

from venus_agent.control.messages import unsent as messages
from venus_agent.control.server import ControlServer, Note
from venus_agent.errors import CommandError
from venus_agent.feed import Feed
from venus_agent.paths import shown
from venus_agent.unsent.changes import pending_changes
from venus_agent.unsent.discard import discard
from venus_agent.unsent.export import exported
from venus_agent.venus import Venus


class UnsentCommands:
    def __init__(self, venus: Venus, feed: Feed, control: ControlServer) -> None:
        self._venus = venus
        self._feed = feed
        control.add(messages.PENDING, self._pending)
        control.add(messages.WATCH, self._watch)
        control.add(messages.EXPORT, self._export)
        control.add(messages.DISCARD, self._discard)

    async def _pending(self, path: bytes, note: Note) -> list[messages.Change]:
        await self._venus.kernel.settle()
        return pending_changes(self._venus, path)

    async def _watch(self, _: None, note: Note) -> None:
        with self._feed.watching() as events:
            while True:
                await note(await events.get())

    async def _export(self, _: None, note: Note) -> None:
        await self._venus.kernel.settle()
        await self._venus.publisher.idle()
        with closing(exported(self._venus)) as items:
            for item in items:
                await note(item)
                await asyncio.sleep(0)

    async def _discard(self, request: messages.Discard, note: Note) -> messages.Discarded:
        result = await discard(self._venus, request.path, request.dry_run, request.force)
        if not result.changes and not result.kept:
            raise CommandError(
                f"nothing is unsent at or beneath {shown(request.path)}:"
                " `venus restore` brings back earlier versions"
            )
        return result
