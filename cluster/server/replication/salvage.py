"""Moving a downloaded state in, without losing what only the old one had.

This needs no peer, and goes on after a crash. Entries that the new state lacks are set aside as
they leave the log. Their records are then admitted again, under new log times and their old ids.
If some of those entries were trimmed already, records are made up from the objects themselves.
"""

from contextlib import suppress

from msgspec import DecodeError, msgpack
from msgspec.structs import replace

from cluster.protocol.peers import LogEntry, Phase, Shelf, Summary
from cluster.server.replication.refill import unstaged
from cluster.server.replication.vectors import holds, lacks_trimmed
from cluster.server.storage.log import apply_entry, decode_logged
from cluster.server.storage.overlay import Images
from cluster.server.storage.replica import Replica
from cluster.server.storage.tables import Row, page_of
from cluster.server.tasks import Pace
from cluster.volume import keys
from cluster.volume.ids import ROOT, StoreId, derived_fid
from cluster.volume.objects import Kind, Object
from cluster.volume.records import Create, Origin, Record, Seen, SetAcl, Store
from cluster.volume.rules import RULES_VERSION
from cluster.volume.state import State, decode_object

_OBJECTS = b"\xfe"
"""Sorts after every log time."""


async def move_in(replica: Replica, pace: Pace) -> None:
    """Takes a replica whose header says FILLING to WHOLE."""
    if target := replica.header.target:
        while page := page_of(replica.staged.scan(), pace.slice_steps)[0]:
            _move(replica, target, page)
            await pace.pause()
        replica.begin_epoch()
        clock = max([replica.clock, *(mark.clock for mark in target.vector.values())])
        replica.amend(
            digest=target.digest,
            clock=clock,
            vector=target.vector,
            floor=target.floor,
            damaged=False,
            target=None,
        )
    while row := next(replica.salvage.scan(), None):
        key, value = row
        if key[:1] == _OBJECTS:
            obj = _first_in_line(replica, decode_object(value))
            _readmit(replica, _OBJECTS + obj.fid, _stand_in(replica.state, obj))
        else:
            _readmit(replica, key, msgpack.decode(value, type=LogEntry))
        await pace.pause()
    replica.amend(phase=Phase.WHOLE)


def _move(replica: Replica, target: Summary, page: list[Row]) -> None:
    moved: dict[Shelf, Images] = {shelf: {} for shelf in Shelf}
    saved: Images = {}
    has_lost_history = lacks_trimmed(target.vector, replica.header.vector)
    for shelf, key, value in map(unstaged, page):
        moved[shelf][key] = value
        if (old := replica.shelf(shelf).get(key)) is None:
            continue
        # What has rotted cannot be saved, and must not keep the replica from being mended.
        with suppress(DecodeError):
            if shelf is Shelf.LOG and value is None:
                entry = decode_logged(old).entry
                if not holds(target.vector, entry):
                    saved[key] = msgpack.encode(entry)
            elif shelf is Shelf.ROWS and has_lost_history and key[:1] == keys.OBJECT:
                saved[_OBJECTS + decode_object(old).fid] = old
    with replica.overwriting(moved[Shelf.ROWS], moved[Shelf.LOG]):
        replica.salvage.write(saved.items())
        replica.staged.write((key, None) for key, _ in page)


def _first_in_line(replica: Replica, obj: Object) -> Object:
    """The object, or a directory above it that must be put back first."""
    while obj.fid != ROOT and (above := replica.salvage.get(_OBJECTS + obj.links[0].directory)):
        obj = decode_object(above)
    return obj


def _stand_in(state: State, obj: Object) -> LogEntry:
    """Stands in for the trimmed records that made an object, or last gave a file its content."""
    place, time_ns = obj.links[0], obj.author.time_ns
    is_known = state.object(obj.fid) or state.trace(obj.fid)
    records: tuple[Record, ...] = ()
    if is_known and obj.kind is Kind.FILE:
        seen = Seen(place, obj.fid, mode=obj.mode)
        records = (Store(obj.content_version, time_ns, seen, obj.content, obj.mtime_ns),)
    elif not is_known and not state.has_applied(obj.version):
        # Only a file still knows the id of a record that it owes its present form to.
        store_id = obj.content_version or StoreId(derived_fid(StoreId(obj.fid), 0))
        create = Create(store_id, time_ns, place, obj.fid, obj.kind, obj.mode, obj.uid, obj.gid)
        create = replace(create, content=obj.content, mtime_ns=obj.mtime_ns, xattrs=obj.xattrs)
        records = (replace(create, target=obj.target, rdev=obj.rdev),)
        if obj.kind is Kind.DIRECTORY:
            acl_id = StoreId(derived_fid(store_id, 0))
            records += (SetAcl(acl_id, time_ns, Seen(place, obj.fid), obj.acl, clear=True),)
    origin = Origin(obj.author.user, obj.author.device, max(time_ns, 0))
    return LogEntry(0, b"", 0, RULES_VERSION, origin, records)


def _readmit(replica: Replica, key: bytes, old: LogEntry) -> None:
    records = tuple(r for r in old.records if not replica.state.has_applied(r.id))
    if not records:
        replica.salvage.write([(key, None)])
        return
    clock, number = next(replica.next_numbers())
    entry = replace(old, clock=clock, source=replica.source, number=number, records=records)
    replica.append([apply_entry(replica.overlay(), entry)], salvaged=key)
