"""Deciding, record by record, what a replica admits."""

from dataclasses import dataclass, field

from msgspec import msgpack

from cluster.protocol import refusals
from cluster.protocol.peers import LogEntry
from cluster.protocol.reintegration import Refusal
from cluster.server.gate import rights_of
from cluster.server.storage.journal import ripples
from cluster.server.storage.log import Step
from cluster.server.storage.overlay import Images
from cluster.server.storage.replica import Replica
from cluster.server.storage.space import FULL
from cluster.volume import acl, limits
from cluster.volume.ids import writer_of
from cluster.volume.records import (
    Ballot,
    DropSnapshot,
    Expire,
    Housekeeping,
    Link,
    Origin,
    Record,
    Remove,
    SetAcl,
    SetAttributes,
    Transaction,
    new_content,
)
from cluster.volume.replica import apply_once, is_behind
from cluster.volume.rules import RULES_VERSION, Outcome
from cluster.volume.state import State
from rpc2 import Refused

MAX_RECORD_BYTES = 1024 * 1024
_ENTRY_BYTES = 256 * 1024


@dataclass(slots=True)
class Batch:
    records: tuple[Record, ...]
    origin: Origin
    names: tuple[str, ...] | None
    """As in `Caller`."""
    complete: int
    """How many of the first records are known to have all their content here, and flushed."""


@dataclass(slots=True)
class Verdict:
    admitted: int = 0
    surprises: list[int] = field(default_factory=list)
    refusal: Refusal | None = None
    changed: list[bytes] = field(default_factory=list)
    """The journal's keys for all that the batch did."""
    unexpected: list[bytes] = field(default_factory=list)
    """Those that its writer cannot work out for itself."""


class Judge:
    """Applies batches to one overlay, making the steps of one commit."""

    def __init__(self, replica: Replica, quota_bytes: int, entry_records: int) -> None:
        self.steps: list[Step] = []
        self._replica = replica
        self._quota_bytes = quota_bytes
        self._entry_records = entry_records
        self._overlay = replica.overlay()
        self._state = State(self._overlay)
        self._numbers = replica.next_numbers()
        self._has_room = not replica.space.is_full
        self._open_entry()

    def judge(self, batch: Batch) -> Verdict:
        verdict = Verdict()
        for number, record in enumerate(batch.records):
            try:
                outcome, before = self._try(record, batch, number < batch.complete)
            except Refused as refusal:
                verdict.refusal = Refusal(refusal.code, refusal.message)
                break
            written = self._overlay.written
            changed = [k for key in before for k in ripples(key, before[key], written[key])]
            verdict.admitted += 1
            verdict.changed += changed
            if outcome is None or not outcome.plain:
                verdict.surprises.append(number)
                verdict.unexpected += changed
            if outcome is not None:
                self._add(record, before, batch.origin)
        self._close_entry(batch.origin)
        return verdict

    def _try(
        self, record: Record, batch: Batch, is_complete: bool
    ) -> tuple[Outcome | None, Images]:
        state = self._state
        _check_form(record, batch)
        if state.owner_of(writer_of(record.id)) not in (None, batch.origin.device):
            raise Refused(refusals.FORBIDDEN, "the record's writer id belongs to another device")
        if state.has_applied(record.id):
            return None, {}
        if isinstance(record, Transaction):
            raise Refused(refusals.NO_MAJORITY, "the transaction has not been certified")
        if is_behind(state, record):
            raise Refused(refusals.BEHIND, "the server has not heard of what the record builds on")
        self._check_space(record)
        _check_result(state, record)
        if not is_complete and new_content(record).size:
            raise Refused(refusals.INCOMPLETE, "the server lacks some of the record's content")
        used_bytes = state.used_bytes()
        outcome = apply_once(state, record, batch.origin)
        assert outcome is not None
        before = self._overlay.take_before_images()
        try:
            _check_rights(outcome, batch.names)
            if state.used_bytes() > max(used_bytes, self._quota_bytes) and self._quota_bytes:
                raise Refused(refusals.QUOTA, f"the volume's quota is {self._quota_bytes} bytes")
        except Refused:
            self._overlay.roll_back(before)
            raise
        return outcome, before

    def _check_space(self, record: Record) -> None:
        if not self._has_room:
            if not isinstance(record, Remove | DropSnapshot | Expire):
                raise Refused(refusals.NO_SPACE, FULL)
            self._replica.space.require_for_metadata()

    def _open_entry(self) -> None:
        self._records: list[Record] = []
        self._before: Images = {}
        self._size_bytes = 0
        self._digest = self._overlay.digest()

    def _add(self, record: Record, before: Images, origin: Origin) -> None:
        self._records.append(record)
        self._size_bytes += len(msgpack.encode(record))
        for key, value in before.items():
            if self._before.setdefault(key, value) is value:
                self._size_bytes += len(value or b"")
        if len(self._records) >= self._entry_records or self._size_bytes >= _ENTRY_BYTES:
            self._close_entry(origin)

    def _close_entry(self, origin: Origin) -> None:
        if self._records:
            clock, number = next(self._numbers)
            source, records = self._replica.source, tuple(self._records)
            entry = LogEntry(clock, source, number, RULES_VERSION, origin, records)
            self.steps.append(Step.of(entry, self._digest, self._before, self._overlay))
            self._open_entry()


def is_well_formed(record: Record) -> bool:
    try:
        limits.check_record(record)
    except limits.InvalidRecord:
        return False
    return True


def _check_form(record: Record, batch: Batch) -> None:
    try:
        limits.check_record(record)
    except limits.InvalidRecord as error:
        raise Refused(refusals.INVALID, str(error)) from error
    if isinstance(record, Ballot):
        raise Refused(refusals.FORBIDDEN, "only a volume's certifier casts ballots")
    if len(msgpack.encode(record)) > MAX_RECORD_BYTES and not isinstance(record, Transaction):
        raise Refused(refusals.INVALID, f"a record exceeds {MAX_RECORD_BYTES} bytes")
    if isinstance(record, Housekeeping) and batch.names is not None:
        raise Refused(refusals.FORBIDDEN, "snapshots and expiry are for the control plane")


def _check_rights(outcome: Outcome, names: tuple[str, ...] | None) -> None:
    for grants, rights in outcome.demands:
        if lacking := rights & ~rights_of(grants, names):
            letters = acl.format_rights(lacking)
            raise Refused(refusals.FORBIDDEN, f"the directory's ACL does not give '{letters}'")


def _check_result(state: State, record: Record) -> None:
    """The rules skip a change that passes a limit. Refusing it lets its writer keep it."""
    if not isinstance(record, SetAttributes | SetAcl | Link):
        return
    if (obj := state.object(record.seen.fid)) is None:
        return
    try:
        if isinstance(record, SetAttributes):
            merged = dict(obj.xattrs) | dict(record.xattrs)
            limits.check_xattrs(tuple(pair for pair in merged.items() if pair[1] is not None))
        elif isinstance(record, SetAcl):
            limits.check_acl(acl.with_grants(() if record.clear else obj.acl, record.grants))
        elif len(obj.links) >= limits.MAX_LINKS:
            raise limits.InvalidRecord(f"a file has at most {limits.MAX_LINKS} names")
    except limits.InvalidRecord as error:
        raise Refused(refusals.INVALID, str(error)) from error
