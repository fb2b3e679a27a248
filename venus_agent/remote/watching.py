"""Choosing between the volume callback and object callbacks.

The volume callback costs nothing to get, and then costs news of every change, cached or not.
Object callbacks cost a list of directories, again on each new connection. So every connection
starts with the first, and trades it in once useless news has cost, or is about to cost, more than
the list would. Frequent breaks bring that about soon; frequent disconnections put it off.

A server leaves out of its change lists what is not watched. So the stamp must not advance while
anything cached is unwatched: the next list, from the same stamp, then makes up for the gap.
"""

import asyncio

from cluster.protocol.caching import MAX_PAGE_ROWS, WATCH, Changes, Watch
from cluster.volume import keys
from cluster.volume.ids import Fid
from rpc2 import Connection
from venus_agent.local import LocalVolume
from venus_agent.remote.attachment import Attachment, Session
from venus_agent.settings import Settings

_BREAK_BYTES = 200
_ROW_BYTES = 60
_WATCH_BYTES = 8
_STRONG_LINK_FACTOR = 64
_MAX_WATCHED = 20_000


class Watcher:
    """Its calls are made with the attachment's turn held."""

    def __init__(self, local: LocalVolume, attachment: Attachment, settings: Settings) -> None:
        self._local = local
        self._tree = local.tree
        self._attachment = attachment
        self._tolerated_bytes = settings.useless_news_bytes
        self._connection: Connection | None = None
        self._wasted_bytes = 0
        self._price_bytes = 0
        self._watched: set[Fid] | None = None
        self._exposed: set[Fid] = set()
        self._narrowed: list[Connection] = []
        self._is_check_due = False
        self._tree.on_exposed = self._on_exposed
        attachment.changed.listen(self._on_attachment_change)

    @property
    def is_narrowed(self) -> bool:
        session = self._attachment.session
        return session is not None and session.connection in self._narrowed

    def is_covered(self) -> bool:
        """Whether the server's change lists cover all that is cached."""
        return not self.is_narrowed or (self._watched is not None and not self._unwatched())

    async def cover(self, session: Session) -> None:
        """Call before asking for changes."""
        self._on_attachment_change()
        if session.connection not in self._narrowed:
            return
        if self._watched is None:
            await self._narrow(session)
        elif unwatched := self._unwatched():
            # `complete` would narrow again a server that has found the list too long.
            await self._send(session, unwatched, complete=False)

    async def weigh(self, session: Session, changes: Changes) -> None:
        """Call with each page of changes, before it is installed."""
        if session.connection in self._narrowed or not self._local.stamps.stamp:
            return
        rows = len(changes.objects) + len(changes.names)
        useless = sum(self._tree.object(news.fid) is None for news in changes.objects)
        useless += sum(self._tree.listed(news.place.directory) is None for news in changes.names)
        self._wasted_bytes += useless * _ROW_BYTES + (_BREAK_BYTES if 0 < useless == rows else 0)
        ahead_bytes = changes.remaining * _ROW_BYTES * useless // max(rows, 1)
        factor = 1 if self._attachment.is_weak else _STRONG_LINK_FACTOR
        excess_bytes = self._wasted_bytes + ahead_bytes - self._tolerated_bytes * factor
        if useless and excess_bytes > self._price_bytes:
            count = len(self._tree.listed_directories())
            self._price_bytes = count * _WATCH_BYTES
            if excess_bytes > self._price_bytes and count <= _MAX_WATCHED:
                self._narrowed.append(session.connection)
                await self._narrow(session)

    async def _narrow(self, session: Session) -> None:
        self._exposed = {*self._tree.listed_directories(), *self._tree.nameless()}
        watched: set[Fid] = set()
        self._watched = watched
        try:
            await self._send(session, self._exposed | self._conflict_homes(), complete=True)
        except BaseException:
            if self._watched is watched:
                self._watched = None
            raise

    async def _send(self, session: Session, fids: set[Fid], complete: bool) -> None:
        watched, ordered = self._watched, sorted(fids)
        assert watched is not None
        for start in range(0, max(len(ordered), 1), MAX_PAGE_ROWS):
            page = tuple(ordered[start : start + MAX_PAGE_ROWS])
            is_last = start + MAX_PAGE_ROWS >= len(ordered)
            await session.call(WATCH, Watch(self._local.id, page, complete and is_last))
        watched |= fids
        if not complete:
            # An inspection may have shown that these moved, long after the stamp passed that by.
            with self._local.cache.database:
                for fid in fids:
                    if self._tree.listed(fid) is None and self._tree.object(fid):
                        self._local.doubts.add(keys.object_key(fid))

    def _unwatched(self) -> set[Fid]:
        watched = self._watched
        assert watched is not None
        self._exposed = {fid for fid in self._exposed - watched if self._needs_watch(fid, watched)}
        return self._exposed | (self._conflict_homes() - watched)

    def _needs_watch(self, fid: Fid, watched: set[Fid]) -> bool:
        """An object is covered by its directory, unless it has left for one that is not cached."""
        if self._tree.listed(fid) is not None:
            return True
        obj = self._tree.object(fid)
        return obj is not None and not any(
            place.directory in watched and (entry := self._tree.entry(place)) and entry.fid == fid
            for place in obj.links
        )

    def _conflict_homes(self) -> set[Fid]:
        """Everyone hears of a new conflict, but only those who watch it hear of its end."""
        return {conflict.place.directory for conflict in self._local.conflicts.all()}

    def _on_exposed(self, fid: Fid) -> None:
        if self._watched is not None and fid not in self._watched:
            self._exposed.add(fid)
            # Nobody else can change a directory that was made here before it is sent.
            is_unsent = self._tree.listed(fid) and self._local.is_held(keys.object_key(fid))
            if not is_unsent and not self._is_check_due:
                self._is_check_due = True
                asyncio.get_running_loop().call_soon(self._check_cover)

    def _check_cover(self) -> None:
        """Once the change under way is whole. Most objects that lose a name need nothing."""
        self._is_check_due = False
        if not self.is_covered():
            self._attachment.mark_stale()

    def _on_attachment_change(self) -> None:
        session = self._attachment.session
        connection = session.connection if session else None
        if connection is not self._connection:
            self._connection, self._watched, self._exposed = connection, None, set()
            self._wasted_bytes = self._price_bytes = 0
            self._narrowed = [each for each in self._narrowed if each.is_open]
            if self.is_narrowed:
                self._attachment.mark_stale()
