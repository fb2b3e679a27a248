"""The order of pending transactions, among themselves and with plain changes.

A transaction takes its place when it ends, if the laptop still has all that it read. Its writes
are then shown in the cache and logged as frozen records, which the optimiser leaves alone, behind
a gate. So the log is a serial history, and each volume's part of it is sent in an equivalent order.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cluster.volume import keys
from cluster.volume.objects import Kind
from cluster.volume.reads import Read, ReadListing, ReadName
from cluster.volume.records import Create, destinations, sightings
from cluster.volume.rules import apply
from venus_agent.cml.footprint import footprint
from venus_agent.cml.gates import Gate
from venus_agent.cml.log import Pending, Stage
from venus_agent.cml.order import with_dependents, with_prerequisites
from venus_agent.control.messages.transactions import State
from venus_agent.transactions.ledger import Ledger
from venus_agent.transactions.model import Part, Transaction
from venus_agent.transactions.private import Write
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes


class Closure(NamedTuple):
    """A transaction and all that was built on it."""

    transactions: list[Transaction]
    records: dict[Volume, list[Pending]]


class Schedule:
    def __init__(self, volumes: Volumes, ledger: Ledger) -> None:
        self._volumes = volumes
        self._ledger = ledger
        ledger.listeners.append(self.set_gates)

    def set_gates(self) -> None:
        pending = self._ledger.having(State.PENDING)
        for volume in self._volumes:
            log = volume.local.log
            parts = [part for each in pending for part in each.parts if part.volume == volume.id]
            log.set_gates({part.id: log.gates.get(part.id) or _gate(part) for part in parts})

    def enter(self, volume: Volume, part: Part, writes: Sequence[Write]) -> None:
        """Part of a change. `part` must claim the next positions of the log."""
        log, tree, gate = volume.local.log, volume.tree, _gate(part)
        # What the transaction read must reach the servers as it was.
        used = filter(gate.builds_on, log.unacknowledged())
        log.set_stage([pending for pending in used if pending.stage is Stage.FRESH], Stage.FROZEN)
        with tree.announcing():
            for record, displaces in writes:
                tree.lineage.cause = record.id
                for place in destinations(record):
                    if tree.entry(place) and not tree.at(place):
                        tree.put_entry(place, None)  # news of its object came before the name's
                apply(tree, record, volume.recorder.origin)
                if isinstance(record, Create) and record.kind is Kind.DIRECTORY:
                    tree.set_listed(record.fid, complete=True)
                log.add(record, displaces, stage=Stage.FROZEN)
                for key in footprint(record).rows:
                    if key[:1] == keys.ENTRY:
                        volume.recorder.vacancies.take(keys.place_in(key))
                    elif key[:1] == keys.OBJECT:
                        volume.recorder.vacancies.forget(keys.fid_in(key))
                        volume.local.cache.evictor.used(volume.id, keys.fid_in(key))

    def writes(self, part: Part) -> list[Pending]:
        log = self._volumes.get(part.volume).local.log
        return list(filter(log.gates[part.id].owns, log.unacknowledged()))

    def prerequisites(self, part: Part) -> list[Pending]:
        """The records that the servers must have first."""
        log = self._volumes.get(part.volume).local.log
        gate = log.gates[part.id]
        needed = with_prerequisites(
            log.unacknowledged(), lambda pending: gate.owns(pending) or gate.builds_on(pending)
        )
        return [pending for pending in needed if not gate.owns(pending)]

    def is_next(self, transaction: Transaction) -> bool:
        """Whether no other pending transaction must be certified before it."""
        for part in transaction.parts:
            gates = self._volumes.get(part.volume).local.log.gates
            others = [gate for id, gate in gates.items() if id != part.id]
            records = (*self.prerequisites(part), *self.writes(part)) if others else ()
            if any(gate.holds(pending) for gate in others for pending in records):
                return False
        return True

    def closure(self, first: Transaction) -> Closure:
        found = [first]
        while True:
            records = self._dependents(found)
            more = [
                each
                for each in self._ledger.having(State.PENDING)
                if all(each.id != known.id for known in found)
                and any(
                    gate.owns(pending) or gate.builds_on(pending)
                    for volume, gate in self._gates(each)
                    for pending in records.get(volume, ())
                )
            ]
            if not more:
                return Closure(found, records)
            found += more

    def obsolete(self, transaction: Transaction) -> Closure | None:
        """Its closure, if all that this did was to make things and remove them again."""
        own = {self._volumes.get(part.volume): self.writes(part) for part in transaction.parts}
        if not any(own.values()) or not all(map(_leaves_nothing, own, own.values())):
            return None
        closure = self.closure(transaction)
        if closure.records == own:
            return None  # it only tidied up after itself, and its reads still matter
        for each in closure.transactions:
            only_reads = all(part.after == part.through for part in each.parts)
            if only_reads or each.is_in_doubt or each.is_partly_committed:
                return None
        records = closure.records
        return closure if all(map(_leaves_nothing, records, records.values())) else None

    def _dependents(self, transactions: list[Transaction]) -> dict[Volume, list[Pending]]:
        own: dict[Volume, set[Pending]] = {}
        for part in (part for each in transactions for part in each.parts):
            own.setdefault(self._volumes.get(part.volume), set()).update(self.writes(part))
        return {
            volume: with_dependents(volume.local.log.unacknowledged(), chosen.__contains__)
            for volume, chosen in own.items()
        }

    def _gates(self, transaction: Transaction) -> Iterator[tuple[Volume, Gate]]:
        for part in transaction.parts:
            volume = self._volumes.get(part.volume)
            yield volume, volume.local.log.gates[part.id]


def row_of(read: Read) -> bytes:
    return keys.entry_key(read.place) if isinstance(read, ReadName) else keys.object_key(read.fid)


def _gate(part: Part) -> Gate:
    rows = frozenset(row_of(read) for read in part.reads if not isinstance(read, ReadListing))
    listed = frozenset(row_of(read) for read in part.reads if isinstance(read, ReadListing))
    return Gate(part.after, part.through, rows, listed, frozenset(part.inherited))


def _leaves_nothing(volume: Volume, pendings: list[Pending]) -> bool:
    made = set()
    for record in map(volume.local.log.record, pendings):
        if isinstance(record, Create):
            made.add(record.fid)
            if volume.tree.object(record.fid):
                return False
        if any(seen.fid not in made for seen in sightings(record)):
            return False
    return True
