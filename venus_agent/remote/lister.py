"""Fetching directories. A directory is cached whole, with the attributes of all that it names."""

import asyncio
import errno
from collections.abc import AsyncIterator, Sequence

from cluster.protocol import refusals
from cluster.protocol.caching import (
    LIST_DIRECTORIES,
    LIST_DIRECTORY,
    MAX_PAGE_ROWS,
    ListDirectories,
    ListDirectory,
    Listing,
)
from cluster.volume import keys
from cluster.volume.ids import ROOT, Fid
from rpc2 import LinkDown, Priority, Refused
from venus_agent.errors import error
from venus_agent.local import LocalVolume
from venus_agent.remote.attachment import Attachment, Session
from venus_agent.remote.installer import Installer
from venus_agent.tasks import Tasks


class Lister:
    def __init__(self, local: LocalVolume, attachment: Attachment, tasks: Tasks) -> None:
        self._local = local
        self._attachment = attachment
        self._tasks = tasks
        self._under_way: dict[Fid, asyncio.Task[int]] = {}

    async def fetch(self, directory: Fid) -> None:
        """Returns when it is cached, or when that was cut short: the caller looks again."""
        if directory not in self._under_way:
            self._under_way[directory] = self._tasks.spawn(self._fetch(directory))
        if code := await asyncio.shield(self._under_way[directory]):
            raise error(code)

    async def fetch_many(self, directories: Sequence[Fid], priority: Priority) -> None:
        """For hoarding. Raises LinkDown; passes over what the server refuses."""
        tree = self._local.tree
        while directories := [fid for fid in directories if not tree.listed(fid)]:
            session = await self._session()
            request = ListDirectories(self._local.id, tuple(directories[:MAX_PAGE_ROWS]))
            listings = await session.call(LIST_DIRECTORIES, request, priority)
            for listing in filter(None, listings):
                if self._install(session, listing) and listing.more:
                    await self._complete(session, listing.directory.fid, priority)
            directories = directories[max(len(listings), 1) :]

    async def _fetch(self, directory: Fid) -> int:
        try:
            await self._complete(await self._session(), directory, Priority.FOREGROUND)
        except LinkDown:
            self._attachment.choose()
        except Refused as refusal:
            if refusal.code == refusals.BEHIND:
                return errno.ETIMEDOUT
            if refusal.code == refusals.GONE:
                with self._local.cache.database:
                    self._local.doubts.add(keys.object_key(directory))
            return {refusals.GONE: errno.ENOENT, refusals.FORBIDDEN: errno.EACCES}.get(
                refusal.code, errno.EIO
            )
        except OSError as failure:
            return failure.errno or errno.EIO
        finally:
            del self._under_way[directory]
        return 0

    async def _session(self) -> Session:
        session = await self._attachment.attached()
        if session is None:
            raise LinkDown("no server can be reached")
        return session

    async def _complete(self, session: Session, directory: Fid, priority: Priority) -> None:
        async for listing in pages(session, ListDirectory(self._local.id, directory), priority):
            if not self._install(session, listing):
                return

    def _install(self, session: Session, listing: Listing) -> bool:
        tree, directory = self._local.tree, listing.directory.fid
        if session is not self._attachment.session or tree.listed(directory):
            return False
        if directory != ROOT and tree.object(directory) is None:
            return False
        # Until it has vouched for the cache's stamp, the server may be behind that.
        is_late = listing.position.tick < session.tick or not session.is_validated
        Installer(self._local).listing(listing, is_late)
        return True


async def pages(
    session: Session, request: ListDirectory, priority: Priority
) -> AsyncIterator[Listing]:
    while True:
        listing = await session.call(LIST_DIRECTORY, request, priority)
        yield listing
        if not listing.more:
            return
        after = listing.entries[-1][0]
        request = ListDirectory(request.volume, request.directory, after, request.snapshot)
