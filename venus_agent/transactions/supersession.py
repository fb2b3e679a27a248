"""Cancelling a pending transaction whose files a later one has all written anew.

The later one's records build on the earlier one's, so it inherits them, emptied of their bytes.
It also inherits what the earlier one had found under those names, and nothing else that it read.
"""

from msgspec.structs import replace

from cluster.volume.ids import Fid
from cluster.volume.objects import EMPTY, Kind
from cluster.volume.reads import Read, ReadListing
from cluster.volume.records import Create, Link, Remove, Rename, SetAttributes, Store, TreeRecord
from venus_agent.cml.log import ModifyLog, Pending
from venus_agent.control.messages.transactions import State
from venus_agent.transactions.ledger import Ledger
from venus_agent.transactions.model import Core, Part, Transaction
from venus_agent.transactions.schedule import Schedule, row_of


class Supersession:
    def __init__(self, core: Core, ledger: Ledger, schedule: Schedule) -> None:
        self._core = core
        self._ledger = ledger
        self._schedule = schedule

    def absorb(self, old: Transaction, new: Transaction) -> bool:
        """`new` has just become pending, and no server may be asked about `old`."""
        if old.is_in_doubt or old.is_partly_committed or not _supersedes(new, old):
            return False
        if self._schedule.obsolete(old):
            return False  # both will be cancelled
        first, *others = [part for part in old.parts if part.through > part.after]
        second = next(part for part in new.parts if part.volume == first.volume)
        volume = self._core.volumes.get(first.volume)
        inherited, own = self._schedule.writes(first), self._schedule.writes(second)
        closure = self._schedule.closure(old)
        if others or len(closure.transactions) != 2 or closure.records[volume] != inherited + own:
            return False
        log = volume.local.log
        reads = _joined_reads(first, second, inherited, log)
        if reads is None or not all(_is_on_files(log.record(each)) for each in inherited):
            return False
        positions = tuple(pending.position for pending in inherited)
        joined = replace(
            second, id=volume.recorder.writer.store_id(), reads=reads, inherited=positions
        )
        written = {each.path for each in old.outputs}
        inputs = [each for each in new.inputs if each.path not in written]
        inputs += [each for each in old.inputs if each.path in written]
        parts = tuple(joined if part is second else part for part in new.parts)
        reason = f"transaction {new.id} wrote all its files anew"
        with self._core.cache.database:
            _empty(log, inherited, own)
            self._ledger.put(replace(new, parts=parts, inputs=tuple(inputs)))
            self._ledger.put(replace(old, state=State.CANCELLED, reason=reason))
        return True


def _supersedes(new: Transaction, old: Transaction) -> bool:
    """If it opened the old results, it must also have read all that they came from."""
    results = {each.path: each.object for each in old.outputs if each.object}
    now = {each.path: each.object for each in new.outputs}
    absent = {each.path for each in old.inputs if each.object is None}
    if not results or any(
        each.path not in now and (each.object or each.path not in absent) for each in old.outputs
    ):
        return False
    versions = {obj.content_version for obj in results.values()}
    if any(obj and obj.content_version in versions for obj in now.values()):
        return False
    if not any(each.is_opened and each.path in results for each in new.inputs):
        return True
    read = {each.path: each for each in new.inputs}
    return all(
        (again := read.get(each.path))
        and again.is_opened >= each.is_opened
        and bool(again.listing) >= bool(each.listing)
        for each in old.inputs
    )


def _is_on_files(record: TreeRecord) -> bool:
    if isinstance(record, Create):
        return record.kind is Kind.FILE
    if isinstance(record, Link | Remove | Rename):
        return record.seen.content is not None
    return isinstance(record, Store | SetAttributes)


def _joined_reads(
    first: Part, second: Part, inherited: list[Pending], log: ModifyLog
) -> tuple[Read, ...] | None:
    """As things were before the first's writes. None if a listing cannot be told for then."""
    rows = {key for pending in inherited for key in pending.rows}
    changed = {key for pending in inherited for key in pending.directories}

    def is_affected(read: Read) -> bool:
        return row_of(read) in (changed if isinstance(read, ReadListing) else rows)

    def listed(part: Part) -> set[bytes]:
        return changed & {row_of(read) for read in part.reads if isinstance(read, ReadListing)}

    wanted = listed(second)
    between = (p for p in log.unacknowledged() if first.through < p.position <= second.after)
    if not wanted <= listed(first) or any(not wanted.isdisjoint(p.directories) for p in between):
        return None
    earlier = [
        read
        for read in filter(is_affected, first.reads)
        if not isinstance(read, ReadListing) or row_of(read) in wanted
    ]
    return (*earlier, *(read for read in second.reads if not is_affected(read)))


def _empty(log: ModifyLog, inherited: list[Pending], own: list[Pending]) -> None:
    """Takes the bytes out of the inherited records, and has those that follow expect none."""
    emptied: set[Fid] = set()
    for pending in (*inherited, *own):
        before = record = log.record(pending)
        if isinstance(record, Rename) and record.replaces and record.replaces.fid in emptied:
            record = replace(record, replaces=replace(record.replaces, content=EMPTY))
        if not isinstance(record, Create) and record.seen.content and record.seen.fid in emptied:
            record = replace(record, seen=replace(record.seen, content=EMPTY))
        if isinstance(record, Create | Store):
            fid = record.fid if isinstance(record, Create) else record.seen.fid
            if pending.position <= inherited[-1].position:
                record = replace(record, content=EMPTY)
                emptied.add(fid)
            else:
                emptied.discard(fid)
        if record != before:
            log.drop([pending])
            log.add(record, pending.displaces, pending.position, pending.logged_s, pending.stage)
