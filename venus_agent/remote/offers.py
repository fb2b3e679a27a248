"""When every server has lost something that the cache holds, the cache offers it as new.

Records that build on what was lost can never be admitted. They are dropped, and their effect,
which the cache shows, is offered with the rest. Removals are not repeated: a file that comes back
harms nobody.
"""

import logging
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from cluster.host import Host
from cluster.protocol import refusals
from cluster.protocol.caching import INSPECT, MAX_PAGE_ROWS, Inspect, NameProbe, ObjectProbe
from cluster.volume import keys
from cluster.volume.ids import ROOT, Fid, StoreId
from cluster.volume.objects import Author, Kind, Object, Place
from cluster.volume.records import (
    Create,
    Link,
    Rename,
    Seen,
    SetAcl,
    SetAttributes,
    Store,
    TreeRecord,
)
from venus_agent.cml.log import Pending
from venus_agent.cml.order import with_dependents
from venus_agent.local import LocalVolume
from venus_agent.remote.applied import unapplied
from venus_agent.remote.attachment import Session

log = logging.getLogger(__name__)


def is_stranded(pending: Pending) -> bool:
    return pending.refusal is not None and pending.refusal.code == refusals.BEHIND


class Offer:
    """For one occasion. Call it only when the whole VSG is known to be behind."""

    def __init__(self, local: LocalVolume, host: Host, session: Session) -> None:
        self._local = local
        self._tree = local.tree
        self._host = host
        self._session = session
        self._theirs: dict[Fid, Object | None] = {}
        self._their_names: dict[Place, Object | None] = {}
        self._lost: set[StoreId] = set()

    async def make(self, behind: Iterable[bytes]) -> None:
        local = self._local
        stranded = with_dependents(local.log.unacknowledged(), is_stranded)
        if any(map(local.log.is_gated, stranded)):
            return  # a transaction's results must not be offered as plain changes
        rows = list(
            dict.fromkeys([*behind, *(key for pending in stranded for key in pending.rows)])
        )
        ours = self._objects_for(rows)
        await self._ask(ours)
        if ours != self._objects_for(rows) or stranded != with_dependents(
            local.log.unacknowledged(), is_stranded
        ):
            return  # the next round takes it from there
        with local.cache.database:
            self._abandon(stranded, {obj.fid for obj in ours if self._places_of(obj)})
            records = [record for obj in ours for record in self._records_for(obj)]
            for record in records:
                local.recorder.submit_unseen(record)
            for key in rows:
                local.doubts.add(key)
                if key[:1] == keys.ENTRY:
                    entry = self._tree.entry(place := keys.place_in(key))
                    self._lost.add(entry.version if entry else self._tree.removal_version(place))
            for version in sorted(self._lost):
                self._tree.lineage.void(version)
        log.warning(
            "the servers have lost changes that this laptop had seen; it offers %d again",
            len(records),
        )

    def _objects_for(self, rows: list[bytes]) -> list[Object]:
        """Each after the directories above it."""
        found: dict[Fid, Object] = {}
        for key in rows:
            if key[:1] in (keys.OBJECT, keys.ENTRY):
                obj = (
                    self._tree.object(keys.fid_in(key))
                    if key[:1] == keys.OBJECT
                    else self._tree.at(keys.place_in(key))
                )
                if obj and not self._places_of(obj) and self._local.is_held(key):
                    # It was moved elsewhere while unsent changes held its row.
                    obj = replace(obj, links=(*self._tree.names_of(obj.fid), *obj.links))
                for place in obj.links if obj else ():
                    found.update(
                        (above.fid, above)
                        for above in reversed(list(self._tree.ancestors(place.directory)))
                    )
                if obj and (obj.fid not in found or self._places_of(obj)):
                    found[obj.fid] = obj
        return list(found.values())

    def _places_of(self, obj: Object) -> list[Place]:
        return [
            place
            for place in obj.links
            if (entry := self._tree.entry(place)) and entry.fid == obj.fid
        ]

    async def _ask(self, ours: list[Object]) -> None:
        fids = [obj.fid for obj in ours]
        places = [place for obj in ours for place in self._places_of(obj)]
        for start in range(0, max(len(fids), len(places)), MAX_PAGE_ROWS):
            objects = tuple(ObjectProbe(fid, b"") for fid in fids[start : start + MAX_PAGE_ROWS])
            names = tuple(map(NameProbe, places[start : start + MAX_PAGE_ROWS]))
            reply = await self._session.call(INSPECT, Inspect(self._local.id, objects, names))
            self._theirs.update((news.fid, news.object) for news in reply.objects)
            self._their_names.update(
                (n.place, n.binding.object if n.binding else None) for n in reply.names
            )
        versions = [version for obj in ours for version in (obj.version, obj.content_version)]
        versions += [entry.version for place in places if (entry := self._tree.entry(place))]
        self._lost = await unapplied(self._session, self._local.id, list(filter(None, versions)))

    def _abandon(self, stranded: list[Pending], named: set[Fid]) -> None:
        for pending in stranded:
            record = self._local.log.record(pending)
            if isinstance(record, Create | Store) and record.content.size:
                seen = record if isinstance(record, Create) else record.seen
                if seen.fid not in named:
                    self._local.cache.trash.add(
                        self._local.id, self._tree.path(seen.place), _stand_in(record)
                    )
            self._tree.lineage.void(pending.id)
            for key in pending.directories:
                self._local.doubts.add(key)
        self._local.log.drop(stranded)

    def _records_for(self, obj: Object) -> Iterator[TreeRecord]:
        theirs = self._theirs.get(obj.fid)
        places = [
            p
            for p in self._places_of(obj)
            if (e := self._tree.entry(p)) and e.version in self._lost
        ]
        has_content = self._local.cache.contents.is_complete(obj.content)
        if self._local.is_held(keys.object_key(obj.fid)) and theirs is None:
            return  # a record that can be sent is about to make it
        if theirs is None:
            places = places or self._places_of(obj)
            is_lost = not self._lost.isdisjoint((obj.version, obj.content_version))
            if not places or not has_content or not is_lost:
                return
            yield self._creation(obj, places[0])
            for place in places[1:]:
                yield Link(*self._head(), Seen(places[0], obj.fid), place)
            return
        where = theirs.links[0]
        left = [place for place in theirs.links if place not in obj.links and place.name]
        for place in places:
            if place not in theirs.links:
                if left:
                    yield Rename(
                        *self._head(), Seen(left.pop(), obj.fid), place, self._outlived(place)
                    )
                    where = place
                else:
                    yield Link(*self._head(), Seen(where, obj.fid), place)
        seen = Seen(where, obj.fid)
        if obj.content_version in self._lost and obj.content != theirs.content and has_content:
            # Unless this laptop saw the servers' version give way, both are kept as a conflict.
            base = Seen.of(theirs, where) if self._has_outlived(theirs) else seen
            yield Store(*self._head(), base, obj.content, obj.mtime_ns)
        if obj.version in self._lost:
            if (obj.mode, obj.xattrs) != (theirs.mode, theirs.xattrs):
                yield SetAttributes(*self._head(), seen, obj.mode, xattrs=obj.xattrs)
            if obj.acl != theirs.acl:
                yield SetAcl(*self._head(), seen, obj.acl, clear=True)

    def _creation(self, obj: Object, place: Place) -> Create:
        return Create(
            *self._head(),
            place,
            obj.fid,
            obj.kind,
            obj.mode,
            obj.uid,
            obj.gid,
            obj.content,
            obj.mtime_ns,
            obj.atime_ns,
            self._outlived(place) if obj.kind is Kind.FILE else None,
            obj.target,
            obj.rdev,
            obj.xattrs,
        )

    def _outlived(self, place: Place) -> Seen | None:
        theirs = self._their_names.get(place)
        return Seen.of(theirs, place) if theirs and self._has_outlived(theirs) else None

    def _has_outlived(self, theirs: Object) -> bool:
        return self._tree.lineage.was_superseded(
            keys.object_key(theirs.fid), theirs.content_version
        )

    def _head(self) -> tuple[StoreId, int]:
        return self._local.recorder.writer.store_id(), self._host.now_ns()


def _stand_in(record: Create | Store) -> Object:
    now_ns, mode = record.time_ns, (record if isinstance(record, Create) else record.seen).mode
    return Object(
        ROOT,
        Kind.FILE,
        mode,
        0,
        0,
        now_ns,
        now_ns,
        now_ns,
        Author(),
        record.id,
        content=record.content,
    )
