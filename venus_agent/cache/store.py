"""The parts of the cache that all volumes share, wired together."""

from collections.abc import Awaitable, Callable

from cluster.host import Host
from venus_agent.cache.contents import Contents
from venus_agent.cache.database import CacheDatabase
from venus_agent.cache.drafts import Drafts
from venus_agent.cache.eviction import Evictor
from venus_agent.cache.room import Room
from venus_agent.cache.trash import Trash
from venus_agent.settings import Settings


class Cache:
    def __init__(
        self, host: Host, settings: Settings, relieve: Callable[[], Awaitable[bool]]
    ) -> None:
        self.database = database = CacheDatabase(host, settings)
        self.contents = Contents(database)
        self.drafts = Drafts(host, database, self.contents)
        self.trash = Trash(database, host, settings)
        self.evictor = Evictor(database, self.contents)
        self.room = Room(host, settings, database, self.drafts, self.evictor, self.trash, relieve)
        self.drafts.recover()
        self.evictor.pinned.append(lambda: [draft.base for draft in self.drafts.all()])
        self.evictor.preferred.append(lambda: [each.object.content for each in self.trash.all()])

    async def checkpoint(self) -> None:
        self.evictor.save_uses()
        await self.database.checkpoint()
        self.drafts.tidy()

    def close(self) -> None:
        self.drafts.close()
        self.database.close()
