"""Moving a downloaded state in, without losing what only the old one had.

This needs no peer, and goes on after a crash. Entries that the new state lacks are set aside as
they leave the log. Their records are then admitted again, under new log times and their old ids.
"""


from msgspec import msgpack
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
from cluster.volume.objects import Kind
from cluster.volume.records import Origin, Seen, Store
from cluster.volume.rules import RULES_VERSION
from cluster.volume.state import decode_object

_AFTER_THE_LOG = b"\xfe"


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
    for key, value in replica.salvage.scan():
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
        if shelf is Shelf.LOG and value is None:
            entry = decode_logged(old).entry
            if not holds(target.vector, entry):
                saved[key] = msgpack.encode(entry)
        elif shelf is Shelf.ROWS and has_lost_history and (rescue := _rescue(key, old)):
            saved[_AFTER_THE_LOG + key] = msgpack.encode(rescue)
    with replica.overwriting(moved[Shelf.ROWS], moved[Shelf.LOG]):
        replica.salvage.write(saved.items())
        replica.staged.write((key, None) for key, _ in page)


def _rescue(key: bytes, value: bytes) -> LogEntry | None:
    """Stands in for the trimmed record that gave a file its content."""
    if key[:1] != keys.OBJECT or (obj := decode_object(value)).kind is not Kind.FILE:
        return None
    seen = Seen(obj.links[0], obj.fid, mode=obj.mode)
    record = Store(obj.content_version, obj.author.time_ns, seen, obj.content, obj.mtime_ns)
    origin = Origin(obj.author.user, obj.author.device, max(obj.author.time_ns, 0))
    return LogEntry(0, b"", 0, RULES_VERSION, origin, (record,))


def _readmit(replica: Replica, key: bytes, old: LogEntry) -> None:
    records = tuple(r for r in old.records if not replica.state.has_applied(r.id))
    if not records:
        replica.salvage.write([(key, None)])
        return
    clock, number = next(replica.next_numbers())
    entry = replace(old, clock=clock, source=replica.source, number=number, records=records)
    replica.append([apply_entry(replica.overlay(), entry)], salvaged=key)
