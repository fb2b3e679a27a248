"""Telling a client what differs between its cache and the replica."""

from collections.abc import Iterable

from msgspec.structs import replace

from cluster.protocol.caching import (
    MAX_GLIMPSES,
    MAX_PAGE_ROWS,
    Changes,
    Inspect,
    Inspected,
    ListChanges,
    NameNews,
    ObjectNews,
    ObjectProbe,
)
from cluster.server.gate import Caller
from cluster.server.serving.bounds import require_at_most, require_ids
from cluster.server.serving.callbacks import Callbacks
from cluster.server.serving.sight import PAGE_WEIGHT_BYTES, Sight, weight_of
from cluster.server.storage.replica import Replica
from cluster.volume import acl, keys
from cluster.volume.ids import Fid
from cluster.volume.objects import Kind, Place
from cluster.volume.view import fingerprint, listing_fingerprint

_MAX_SCANNED_KEYS = 5000
_MAX_COUNTED_KEYS = 100_000


class _Page:
    def __init__(self, sight: Sight, limit: int) -> None:
        self.objects: dict[Fid, ObjectNews] = {}
        self.names: dict[Place, NameNews] = {}
        self._sight = sight
        self._limit = limit
        self._weight_bytes = 0

    @property
    def is_full(self) -> bool:
        rows = len(self.objects) + len(self.names)
        return rows >= self._limit or self._weight_bytes >= PAGE_WEIGHT_BYTES

    def add(self, key: bytes) -> None:
        if key[:1] == keys.OBJECT:
            news = self.objects[keys.fid_in(key)] = _object_news(self._sight, keys.fid_in(key))
            self._weight_bytes += weight_of(news.object) if news.object else 0
        elif self._sight.may(keys.fid_in(key), acl.LOOKUP):
            name = self.names[keys.place_in(key)] = _name_news(self._sight, keys.place_in(key))
            self._weight_bytes += weight_of(name.binding.object) if name.binding else 0
            self._weight_bytes += sum(
                map(weight_of, name.conflict.versions if name.conflict else ())
            )


class ChangeLists:
    def __init__(self, replica: Replica, callbacks: Callbacks) -> None:
        self._replica = replica
        self._callbacks = callbacks

    def list_changes(self, caller: Caller, request: ListChanges) -> Changes:
        require_at_most(len(request.glimpses), MAX_GLIMPSES, "glimpses")
        replica, connection = self._replica, caller.call.connection
        stamps = filter(None, (request.since, *request.glimpses))
        ticks = [replica.journal.tick_of(stamp) for stamp in stamps]
        if not ticks or None in ticks:
            self._callbacks.grant(connection)
            return Changes(replica.position, unknown=bool(ticks))
        cursor = min(max(request.cursor, min(filter(None, ticks))), replica.header.tick)
        page = _Page(Sight(replica.state, caller), min(max(request.limit, 1), MAX_PAGE_ROWS))
        for tick, key in replica.journal.since(cursor, _MAX_SCANNED_KEYS):
            if page.is_full:
                break
            if self._callbacks.concerns(connection, key):
                page.add(key)
            cursor = tick
        if remaining := replica.journal.count_since(cursor, _MAX_COUNTED_KEYS):
            return replace(self._changes(page), cursor=cursor, remaining=remaining)
        self._callbacks.grant(connection)
        return self._changes(page)

    def keys_since(self, stamp: bytes) -> list[bytes] | None:
        """None if the stamp is unknown, or they are more than a page."""
        tick = self._replica.journal.tick_of(stamp) if stamp else None
        if tick is None:
            return None
        changed = [key for _, key in self._replica.journal.since(tick, MAX_PAGE_ROWS + 1)]
        return changed if len(changed) <= MAX_PAGE_ROWS else None

    def whole_list(self, caller: Caller, changed: Iterable[bytes]) -> Changes | None:
        """Grants a callback, unless the changes do not fit one page."""
        page = _Page(Sight(self._replica.state, caller), MAX_PAGE_ROWS)
        for key in dict.fromkeys(changed):
            if page.is_full:
                return None
            if self._callbacks.concerns(caller.call.connection, key):
                page.add(key)
        self._callbacks.grant(caller.call.connection)
        return self._changes(page)

    def inspect(self, caller: Caller, request: Inspect) -> Inspected:
        require_at_most(max(len(request.objects), len(request.names)), MAX_PAGE_ROWS, "probes")
        versions = [p.version for p in request.objects] + [p.version for p in request.names]
        require_ids(filter(None, versions))
        state = self._replica.state
        sight = Sight(state, caller)
        # An object may be probed several times, once for each version that the cache names.
        by_fid: dict[Fid, list[ObjectProbe]] = {}
        for probe in request.objects:
            by_fid.setdefault(probe.fid, []).append(probe)
        objects, listings, behind_objects = [], [], []
        for fid, probes in by_fid.items():
            news = _object_news(sight, fid)
            if any(p.version and not state.has_applied(p.version) for p in probes):
                behind_objects.append(fid)
            elif not news.object or {p.fingerprint for p in probes} != {fingerprint(news.object)}:
                objects.append(news)
            cached = {probe.listing for probe in probes if probe.listing}
            if cached and news.object and news.object.kind is Kind.DIRECTORY:
                names = ((name, bound.object.fid) for name, bound in sight.listing(fid))
                if cached != {listing_fingerprint(names)}:
                    listings.append(fid)
        behind = {
            p.place: None for p in request.names if p.version and not state.has_applied(p.version)
        }
        return Inspected(
            self._replica.position,
            tuple(objects),
            tuple(_name_news(sight, p.place) for p in request.names if p.place not in behind),
            tuple(listings),
            tuple(behind_objects),
            tuple(behind),
        )

    def _changes(self, page: _Page) -> Changes:
        objects, names = tuple(page.objects.values()), tuple(page.names.values())
        return Changes(self._replica.position, objects, names)


def _object_news(sight: Sight, fid: Fid) -> ObjectNews:
    obj = sight.object(fid)
    return ObjectNews(fid, obj, None if obj else sight.alias(fid))


def _name_news(sight: Sight, place: Place) -> NameNews:
    return NameNews(place, sight.binding(place), sight.conflict(place))
