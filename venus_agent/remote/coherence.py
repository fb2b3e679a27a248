"""Following a server's changes: by callback while connected, by stamp after a gap."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from cluster.protocol.caching import (
    LIST_CHANGES,
    MAX_PAGE_ROWS,
    RESOLVE,
    Changes,
    ListChanges,
    OfVolume,
)
from rpc2 import Refused
from venus_agent.local import LocalVolume
from venus_agent.remote.attachment import Attachment, Session
from venus_agent.remote.fallback import fall_back
from venus_agent.remote.inspector import Inspector
from venus_agent.remote.installer import Installer
from venus_agent.remote.watching import Watcher
from venus_agent.tasks import Worker

_RESOLVE_PATIENCE_S = 5.0
_NEWS_PER_PROBE = 0.2
"""Inspecting an object costs about this share of hearing that it changed."""
_GATHER_DOUBTS_S = 0.02
_WEAK_FIRST_ROWS = 64
"""A sample, from which to judge whether the rest of the news is worth hearing."""


class Coherence:
    def __init__(
        self, local: LocalVolume, attachment: Attachment, inspector: Inspector, watcher: Watcher
    ) -> None:
        self.follower = Worker("validation", self._follow)
        self.doubter = Worker("inspection", self._inspect)
        self._local = local
        self._attachment = attachment
        self._inspector = inspector
        self._watcher = watcher
        attachment.changed.listen(self._on_attachment_change)
        attachment.went_stale.listen(self.follower.wake)
        local.doubts.raised.listen(self.doubter.wake)
        local.log.advanced.listen(self.doubter.wake)

    async def refresh(self, probed: Mapping[str, bytes] | None = None) -> None:
        """Returns when the cache shows all that the server had at the call. Raises LinkDown.

        `probed` has the stamps that servers gave a moment ago, which may save asking for changes.
        """
        session = self._attachment.session
        if not (session and probed and probed.get(session.server) == self._local.stamps.stamp):
            self._attachment.is_stale = True
        await self._follow()
        await self._inspector.inspect(again=True)

    async def _follow(self) -> None:
        async with self._attachment.turn:
            session = self._attachment.session
            if session and self._attachment.is_stale:
                # Cleared first: a break that overtakes the reply must not be forgotten.
                self._attachment.is_stale = False
                try:
                    await self._catch_up(session)
                except BaseException:
                    self._attachment.is_stale = True
                    raise
        self.doubter.wake()

    async def _inspect(self) -> None:
        if self._attachment.session and not self._local.doubts.is_empty():
            await asyncio.sleep(_GATHER_DOUBTS_S)
            await self._inspector.inspect(again=False)

    async def _catch_up(self, session: Session) -> None:
        local, stamps = self._local, self._local.stamps
        glimpses = () if session.is_validated else stamps.glimpses
        limit = _WEAK_FIRST_ROWS if self._attachment.is_weak else MAX_PAGE_ROWS
        request = ListChanges(local.id, stamps.stamp, 0, glimpses, limit)
        await self._watcher.cover(session)
        changes = await session.call(LIST_CHANGES, request)
        if changes.unknown and stamps.stamp and len(self._attachment.location.vsg) > 1:
            # A peer may have what this server lacks, and that is cheaper than inspecting it all.
            with suppress(TimeoutError, Refused):
                async with asyncio.timeout(_RESOLVE_PATIENCE_S):
                    await session.call(RESOLVE, OfVolume(local.id))
            changes = await session.call(LIST_CHANGES, request)
        while session is self._attachment.session:
            await self._watcher.weigh(session, changes)
            if session is not self._attachment.session or self._install(session, changes):
                return
            request = ListChanges(local.id, request.since, changes.cursor, glimpses)
            changes = await session.call(LIST_CHANGES, request)

    def _install(self, session: Session, changes: Changes) -> bool:
        """Says whether that was the last page."""
        local = self._local
        gives_up = changes.unknown or not local.stamps.stamp or self._is_cheaper_to_inspect(changes)
        with local.cache.database:
            if gives_up:
                local.doubts.add_all()
            else:
                Installer(local).news(changes.objects, changes.names)
            session.tick = changes.position.tick
            if changes.cursor and not gives_up:
                local.stamps.glimpsed(changes.position)
                return False
            is_covered = self._watcher.is_covered()
            if is_covered or gives_up:
                local.stamps.reached(changes.position)
            else:
                local.stamps.glimpsed(changes.position)
        session.is_validated = True
        if changes.cursor or not is_covered:
            self._attachment.mark_stale()  # only a last page grants a callback
        return True

    def _is_cheaper_to_inspect(self, changes: Changes) -> bool:
        return (
            not self._watcher.is_narrowed
            and changes.remaining > MAX_PAGE_ROWS
            and changes.remaining > self._local.tree.count() * _NEWS_PER_PROBE
        )

    def _on_attachment_change(self) -> None:
        self.follower.wake()
        if self._attachment.is_offline:
            with suppress(OSError):
                fall_back(self._local)
