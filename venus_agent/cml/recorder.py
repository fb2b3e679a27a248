"""The one way in which a laptop changes a volume: make a record, show it, log it.

The caller has checked that the change fits the cached tree, so the rules take their plain path.
"""

from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from cluster.host import Host
from cluster.volume import keys
from cluster.volume.acl import Acl
from cluster.volume.ids import NO_VERSION, WRITER_BYTES, Fid, Writer
from cluster.volume.objects import Content, Entry, Kind, Object, Place
from cluster.volume.records import (
    Create,
    Exchange,
    Link,
    Origin,
    Remove,
    Rename,
    Seen,
    SetAcl,
    SetAttributes,
    Store,
    TreeRecord,
    destinations,
    new_content,
)
from cluster.volume.rules import apply
from venus_agent.cache.doubts import Doubts
from venus_agent.cache.store import Cache
from venus_agent.cache.tree import CachedTree
from venus_agent.cml.footprint import footprint
from venus_agent.cml.log import ModifyLog, Stage
from venus_agent.cml.optimiser import Optimiser, Proposal
from venus_agent.cml.vacancies import Vacancies


class Recorder:
    def __init__(
        self,
        host: Host,
        origin: Origin,
        cache: Cache,
        tree: CachedTree,
        log: ModifyLog,
        doubts: Doubts,
    ) -> None:
        self.origin = origin
        self.writer = Writer(host.rng.randbytes(WRITER_BYTES))
        self.listeners: list[Callable[[int, TreeRecord], None]] = []
        """Each hears of every record, with its volume, before it is shown or optimised."""
        self.vacancies = Vacancies()
        self.optimiser = Optimiser(log, tree, doubts, self.vacancies)
        self._now_ns = host.now_ns
        self._cache = cache
        self._db = cache.database
        self._tree = tree
        self._log = log
        self._doubts = doubts

    def create(
        self,
        place: Place,
        kind: Kind,
        mode: int,
        fid: Fid | None = None,
        position: int | None = None,
        time_ns: int = 0,
        **fields: Any,
    ) -> Fid:
        """`fields` are those of `Create`. `time_ns` is for a change that was made earlier."""
        time_ns = time_ns or self._now_ns()
        fid = fid or self.writer.fid()
        replaces = self.vacancies.take(place)
        record = Create(self.writer.store_id(), time_ns, place, fid, kind, mode, **fields)
        if kind is Kind.FILE and replaces:
            record = replace(record, replaces=replaces)
        with self._db:
            if self._tree.object(place.directory) is None:
                self.submit_unseen(record, position)
                return fid
            if self._tree.entry(place):
                # Another laptop took the name while this file was being written.
                self._tree.put_entry(place, None)
                self._doubts.add(keys.entry_key(place))
            self._submit(Proposal(record, position=position))
            if kind is Kind.DIRECTORY:
                self._tree.set_listed(fid, complete=True)
            if position is not None:
                self._doubts.add(keys.object_key(place.directory))
        return fid

    def store(
        self,
        base: Object,
        place: Place,
        content: Content,
        mtime_ns: int,
        beside: tuple[Content, ...] = (),
        position: int | None = None,
        time_ns: int = 0,
    ) -> None:
        """`base` is the version that the writer started from, whatever has arrived since."""
        store_id, time_ns = self.writer.store_id(), time_ns or self._now_ns()
        record = Store(store_id, time_ns, Seen.of(base, place), content, mtime_ns, beside)
        with self._db:
            current = self._tree.object(base.fid)
            if current is None and not self._tree.listed(place.directory):
                self.submit_unseen(record, position)
                return
            if current is None or current.content != base.content or self._has_twin(base, place):
                self._reinstate(base, current, place)
            self._submit(Proposal(record, position=position))
            self.vacancies.edited(Seen(place, base.fid, content, store_id, base.mode))
        self._cache.room.freed(base.content.size)

    def set_attributes(self, obj: Object, place: Place, **fields: Any) -> None:
        seen = Seen(place, obj.fid)
        record = SetAttributes(self.writer.store_id(), self._now_ns(), seen, **fields)
        with self._db:
            self._submit(Proposal(record))
        if record.mode is not None and obj.kind is Kind.FILE:
            self.vacancies.edited(replace(Seen.of(obj, place), mode=record.mode))

    def set_acl(self, directory: Object, grants: Acl, clear: bool = False) -> None:
        seen = Seen(self._tree.place_of(directory), directory.fid)
        with self._db:
            self._submit(
                Proposal(SetAcl(self.writer.store_id(), self._now_ns(), seen, grants, clear))
            )

    def link(self, obj: Object, place: Place, to: Place) -> None:
        self.vacancies.take(to)
        with self._db:
            seen = replace(self._see(obj, place), version=NO_VERSION)
            self._submit(Proposal(Link(self.writer.store_id(), self._now_ns(), seen, to)))

    def remove(self, obj: Object, place: Place) -> None:
        with self._db:
            seen = self._see(obj, place)
            self.vacancies.note(place, seen if len(obj.links) == 1 else None)
            record = Remove(self.writer.store_id(), self._now_ns(), seen)
            self._submit(Proposal(record), ending=(obj, place))

    def rename(self, obj: Object, place: Place, to: Place, target: Object | None) -> None:
        with self._db:
            seen = self._see(obj, place)
            replaces = self.vacancies.take(to)
            if target:
                replaces = self._see(target, to)
            elif obj.kind is not Kind.FILE or (replaces and replaces.fid == obj.fid):
                replaces = None
            self.vacancies.note(place, replace(seen, is_kept=True))
            moved = replace(seen, version=NO_VERSION)
            record = Rename(self.writer.store_id(), self._now_ns(), moved, to, replaces)
            self._submit(Proposal(record, target is not None), (target, to) if target else None)

    def exchange(self, obj: Object, place: Place, other: Object, other_place: Place) -> None:
        with self._db:
            first = replace(self._see(obj, place), version=NO_VERSION)
            second = replace(self._see(other, other_place), version=NO_VERSION)
            self._submit(Proposal(Exchange(self.writer.store_id(), self._now_ns(), first, second)))

    def submit_unseen(self, record: TreeRecord, position: int | None = None) -> None:
        """Logs a record whose effect the cache learns only from the servers."""
        with self._db:
            self._log.add(record, position=position, stage=Stage.FROZEN)
            self._cache.evictor.pin(new_content(record))
            rows, directories = footprint(record)
            for key in (*rows, *directories):
                self._doubts.add(key)

    def _submit(self, proposal: Proposal, ending: tuple[Object, Place] | None = None) -> None:
        record = proposal.record
        assert record is not None
        for listener in self.listeners:
            listener(self._tree.volume, record)
        self._tree.lineage.cause = record.id
        for place in destinations(record):
            if self._tree.entry(place) and not self._tree.at(place):
                self._tree.put_entry(place, None)  # news of its object came before that of the name
        apply(self._tree, record, self.origin)
        self._cache.evictor.pin(new_content(record))
        self.optimiser.submit(proposal)
        if ending:
            obj, place = ending
            self._cache.room.freed(obj.content.size)
            # A record does not say what a removed directory or link was, and an undo must know.
            if proposal.cancelled_content or obj.kind is not Kind.FILE:
                self._cache.trash.add(self._tree.volume, self._tree.path(place), obj)

    def _see(self, obj: Object, place: Place) -> Seen:
        """Makes the cached row what the program saw, so that the record fits it."""
        if place not in obj.links:
            # It was moved or linked elsewhere while unsent changes held its row.
            first = self._tree.entry(obj.links[0]) if obj.links else None
            is_still_there = first and first.fid == obj.fid and obj.kind is not Kind.DIRECTORY
            others = obj.links if len(obj.links) > 1 or is_still_there else ()
            obj = replace(obj, links=(*others, place))
        if obj != self._tree.object(obj.fid):
            with self._tree.lineage.suspended():
                self._tree.put_object(obj)
            self._doubts.add(keys.object_key(obj.fid))
        return Seen.of(obj, place)

    def _reinstate(self, base: Object, current: Object | None, place: Place) -> None:
        """A laptop goes on showing the version that it wrote. A server will find the conflict."""
        with self._tree.announcing():
            if current is None or self._has_twin(base, place):
                self._tree.put_entry(place, Entry(base.fid, NO_VERSION))
                self._doubts.add(keys.entry_key(place))
        restored = replace(current or replace(base, links=(place,)), content=base.content)
        with self._tree.lineage.suspended():
            self._tree.put_object(restored)
        self._doubts.add(keys.object_key(base.fid))

    def _has_twin(self, base: Object, place: Place) -> bool:
        """Whether the name shows those bytes in another file, which the rules would then edit."""
        shown = self._tree.at(place)
        return shown is not None and shown.fid != base.fid and shown.content == base.content
