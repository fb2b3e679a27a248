"""A record's way into a replica's state: once only, and with housekeeping."""

from msgspec.structs import replace

from cluster.volume import ballots, keys, snapshots
from cluster.volume.ids import Fid
from cluster.volume.objects import EMPTY, Trace
from cluster.volume.reads import ReadContent, ReadName, subject_of
from cluster.volume.records import (
    Ballot,
    DropSnapshot,
    Expire,
    Origin,
    Record,
    TakeSnapshot,
    Transaction,
    destinations,
    sightings,
)
from cluster.volume.rules import Outcome, apply
from cluster.volume.state import State, decode_past, decode_trace
from cluster.volume.transactions import apply_transaction


def apply_once(state: State, record: Record, origin: Origin) -> Outcome | None:
    """Applies a record, or returns None if it was applied before."""
    if state.has_applied(record.id):
        return None
    state.mark_applied(record.id, origin.device)
    match record:
        case TakeSnapshot():
            snapshots.take(state.rows, record.name, origin.admitted_ns)
        case DropSnapshot():
            snapshots.drop(state.rows, record.name)
        case Expire():
            for key in record.keys:
                _expire(state, key, record)
        case Ballot():
            ballots.cast(state, record)
        case Transaction():
            ballots.close(state, record.id)
            return apply_transaction(state, record, origin)
        case _:
            return apply(state, record, origin)
    return Outcome(plain=False, demands=[])


def is_behind(state: State, record: Record) -> bool:
    """Whether a record builds on something that this replica has never heard of."""

    def known(fid: Fid) -> bool:
        return bool(state.rows.get(keys.OBJECT + fid) or state.rows.get(keys.TRACE + fid))

    if isinstance(record, Transaction):
        fids = [read.fid for read in record.reads if isinstance(read, ReadName) and read.fid]
        versions = (r.version for r in record.reads if isinstance(r, ReadContent) and r.version)
        fids += map(subject_of, record.reads)
        return not all(map(known, dict.fromkeys(fids))) or not all(map(state.has_applied, versions))
    return not all(known(place.directory) for place in destinations(record)) or not all(
        state.has_applied(seen.version) if seen.version else known(seen.fid)
        for seen in sightings(record)
    )


def is_due(state: State, key: bytes, history_before_ns: int, traces_before_ns: int) -> bool:
    """Whether an `Expire` record that named this row would change it."""
    value = state.rows.get(key)
    if value is None:
        return False
    match key[:1]:
        case keys.HISTORY:
            return decode_past(value).admitted_ns < history_before_ns
        case keys.FROZEN:
            return not snapshots.is_needed(state.rows, key)
        case keys.TRACE:
            trace = decode_trace(value)
            return _aged(trace, history_before_ns, traces_before_ns) != trace
    return False


def _expire(state: State, key: bytes, record: Expire) -> None:
    cutoffs = record.history_before_ns, record.traces_before_ns
    if not is_due(state, key, *cutoffs):
        return
    if key[:1] == keys.TRACE and (trace := state.trace(keys.fid_in(key))):
        state.put_trace(keys.fid_in(key), _aged(trace, *cutoffs))
    else:
        state.rows.put(key, None)


def _aged(trace: Trace, history_before_ns: int, traces_before_ns: int) -> Trace | None:
    if trace.time_ns < traces_before_ns:
        return None
    if trace.time_ns < history_before_ns and trace.remains and trace.remains.content.size:
        return replace(trace, remains=replace(trace.remains, content=EMPTY), hollow=True)
    return trace
