"""Per-object validation, for the rows in doubt.

Each probe names the cached version. A server that has not applied it is behind, and is not
believed about that row: the cache never goes back to older data.
"""

import asyncio

from cluster.protocol.caching import (
    INSPECT,
    LIST_CONFLICTS,
    MAX_PAGE_ROWS,
    Inspect,
    Inspected,
    ListConflicts,
    ListDirectory,
    NameProbe,
    ObjectProbe,
)
from cluster.volume import keys
from cluster.volume.ids import Fid
from cluster.volume.objects import Place
from cluster.volume.records import Repair
from cluster.volume.view import ConflictView, fingerprint, listing_fingerprint
from rpc2 import LinkDown, Priority, Refused
from venus_agent.cache.doubts import CONFLICTS, LISTING
from venus_agent.local import LocalVolume
from venus_agent.remote.attachment import Attachment, Session
from venus_agent.remote.installer import Installer
from venus_agent.remote.lister import pages
from venus_agent.tasks import Signal

_PAGE_KEYS = MAX_PAGE_ROWS // 2
"""An object may take two probes."""
_PRIORITY = Priority.REINTEGRATION


class Inspector:
    def __init__(self, local: LocalVolume, attachment: Attachment) -> None:
        self.behind: dict[bytes, None] = {}
        """The rows on which the server in use is behind the cache."""
        self.found_behind = Signal()
        self._local = local
        self._tree = local.tree
        self._doubts = local.doubts
        self._attachment = attachment
        self._session: Session | None = None
        self._pass = asyncio.Lock()

    async def inspect(self, again: bool) -> None:
        """Goes through the doubts. With `again`, also those on which the server was behind."""
        async with self._pass:
            session = self._attachment.session
            if session is None or not session.is_validated or not (again or session.is_reconciled):
                return
            if again or session is not self._session:
                self._session = session
                self.behind.clear()
            tried: set[bytes] = set()
            # An answer can raise new doubts, also earlier in the order.
            while await self._sweep(session, tried):
                pass
            if self.behind and not again:
                self.found_behind.fire()

    async def _sweep(self, session: Session, tried: set[bytes]) -> bool:
        after = b""
        did_work = False
        while True:
            async with self._attachment.turn:
                if session is not self._attachment.session:
                    raise LinkDown("the server in use has changed")
                page = self._doubts.page(after, _PAGE_KEYS)
                if not page:
                    return did_work
                after = page[-1]
                if due := [key for key in page if key not in tried and self._is_due(key)]:
                    did_work = True
                    await self._inspect(session, due)
                    tried.update(key for key in due if key in self._doubts)
            await asyncio.sleep(0)

    def _is_due(self, key: bytes) -> bool:
        local = self._local
        return (
            key not in self.behind
            and not local.is_held(key)
            and not local.log.changes_entries_of(key)
        )

    async def _inspect(self, session: Session, due: list[bytes]) -> None:
        if CONFLICTS in due:
            await self._list_conflicts(session)
        objects = tuple(probe for key in due for probe in self._object_probes(key))
        names = tuple(self._name_probe(keys.place_in(key)) for key in due if key[:1] == keys.ENTRY)
        if not objects and not names:
            self._settle(due)
            return
        reply = await session.call(INSPECT, Inspect(self._local.id, objects, names), _PRIORITY)
        if session is not self._attachment.session:
            raise LinkDown("the server in use has changed")
        behind = {
            *map(keys.object_key, reply.behind_objects),
            *map(keys.entry_key, reply.behind_names),
        }
        answered = frozenset(due) - behind
        self.behind.update((key, None) for key in due if key in behind)
        news = [each for each in reply.objects if keys.object_key(each.fid) in answered]
        with self._local.cache.database:
            Installer(self._local, answered).news(news, reply.names)
            self._local.stamps.glimpsed(reply.position)
            self._settle([key for key in due if key in answered and key[:1] != LISTING])
            self._doubt_uncompared_names(due, reply)
        for directory in dict.fromkeys(reply.listings):
            differing = await self._differing_names(session, directory)
            for start in range(0, len(differing), _PAGE_KEYS):
                await self._inspect(session, differing[start : start + _PAGE_KEYS])
        self._settle([key for key in due if key[:1] == LISTING])

    def _doubt_uncompared_names(self, due: list[bytes], reply: Inspected) -> None:
        """A server that lacks a directory has no listing of it, so each name is asked about."""
        gone = (news.fid for news in reply.objects if news.object is None)
        lacking = {*reply.behind_objects, *gone} - set(reply.listings)
        for directory in [keys.fid_in(key) for key in due if key[:1] == LISTING]:
            for name, _ in self._tree.entries(directory) if directory in lacking else ():
                self._doubts.add(keys.entry_key(Place(directory, name)))

    def _settle(self, answered: list[bytes]) -> None:
        with self._local.cache.database:
            for key in answered:
                if not self._local.is_held(key) and not self._local.log.changes_entries_of(key):
                    self._doubts.settle(key)

    def _object_probes(self, key: bytes) -> list[ObjectProbe]:
        obj = self._tree.object(keys.fid_in(key)) if key[:1] in (keys.OBJECT, LISTING) else None
        if obj is None:
            return []
        if key[:1] == LISTING:
            if self._tree.listed(obj.fid) is None:
                return []
            names = sorted((name, entry.fid) for name, entry in self._tree.entries(obj.fid))
            return [
                ObjectProbe(obj.fid, fingerprint(obj), listing=listing_fingerprint(iter(names)))
            ]
        versions = dict.fromkeys((obj.version, obj.content_version or obj.version))
        return [
            ObjectProbe(obj.fid, fingerprint(obj), self._tree.lineage.unless_void(v))
            for v in versions
        ]

    def _name_probe(self, place: Place) -> NameProbe:
        entry = self._tree.entry(place)
        version = entry.version if entry else self._tree.removal_version(place)
        return NameProbe(place, self._tree.lineage.unless_void(version))

    async def _differing_names(self, session: Session, directory: Fid) -> list[bytes]:
        theirs: dict[bytes, Fid] = {}
        try:
            async for listing in pages(
                session, ListDirectory(self._local.id, directory), _PRIORITY
            ):
                theirs.update((name, binding.object.fid) for name, binding in listing.entries)
        except Refused:
            return []  # it has gone since, and a change list will say so
        ours = {name: entry.fid for name, entry in self._tree.entries(directory)}
        names = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
        differing = [keys.entry_key(Place(directory, name)) for name in names]
        with self._local.cache.database:
            for key in differing:
                self._doubts.add(key, anew=False)
        return list(filter(self._is_due, differing))

    async def _list_conflicts(self, session: Session) -> None:
        theirs: dict[Place, ConflictView | None] = {}
        request = ListConflicts(self._local.id)
        while True:
            page = await session.call(LIST_CONFLICTS, request, _PRIORITY)
            theirs.update((conflict.place, conflict) for conflict in page.conflicts)
            if page.next is None:
                break
            request = ListConflicts(self._local.id, page.next)
        gone = {conflict.place: None for conflict in self._local.conflicts.all()}
        with self._local.cache.database:
            self._local.stamps.glimpsed(page.position)
            for place, conflict in (gone | theirs).items():
                if all(p.kind is not Repair for p in self._local.log.on_row(keys.entry_key(place))):
                    self._local.conflicts.put(place, conflict)
