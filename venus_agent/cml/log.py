"""One volume's modify log.

A record is FRESH, and may still be optimised away, until it is first sent. From then on it never
changes, because a server may have applied it. It is ACKNOWLEDGED once the current server has it,
and leaves the log when enough replicas do.
"""

import asyncio
from bisect import insort
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum

from msgspec import msgpack

from cluster.protocol.reintegration import Refusal
from cluster.volume.ids import StoreId
from cluster.volume.records import TreeRecord, new_content
from venus_agent.cache.database import CacheDatabase
from venus_agent.cml.footprint import footprint
from venus_agent.cml.gates import Gate
from venus_agent.tasks import Signal

_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(TreeRecord).decode


class Stage(IntEnum):
    FRESH = 0
    FROZEN = 1
    ACKNOWLEDGED = 2


@dataclass(slots=True, eq=False)
class Pending:
    """What is kept in memory about a record."""

    position: int
    id: StoreId
    kind: type
    rows: tuple[bytes, ...]
    directories: tuple[bytes, ...]
    size_bytes: int
    stage: Stage
    displaces: bool
    """What it `replaces` was still under the name, rather than just moved or removed."""
    logged_s: float
    """By the event loop's clock."""
    holders: tuple[str, ...] = ()
    refusal: Refusal | None = None


class ModifyLog:
    def __init__(self, database: CacheDatabase, volume: int) -> None:
        self.grew = Signal()
        self.advanced = Signal()
        """A record was acknowledged, refused or dropped."""
        self.revision = 0
        self.gates: dict[StoreId, Gate] = {}
        self._db = database
        self._volume = volume
        self._sending_fact = f"sending {volume}"
        self._reserved: set[int] = set()
        self._last_position = 0
        self._waiting: dict[int, Pending] = {}
        self._acknowledged: dict[int, Pending] = {}
        self._by_row: dict[bytes, list[Pending]] = {}
        self._by_directory: Counter[bytes] = Counter()
        self._unordered = False
        self.unacknowledged_bytes = 0
        self._unmarked_through = 0
        """Records up to here count as sent, even if a full disk has not let them be marked."""
        self._load()
        database.on_reset.append(self._load)
        if database.fact(self._sending_fact, bool, False):
            # A power cut may have taken the marks of what was sent just before it.
            self._unmarked_through = self._last_position
            with suppress(OSError), database:
                self.set_stage([p for p in self.unacknowledged() if not p.stage], Stage.FROZEN)
                self.set_sending(False)

    def __len__(self) -> int:
        return len(self._waiting) + len(self._acknowledged)

    @property
    def unacknowledged_count(self) -> int:
        return len(self._waiting)

    @property
    def last_position(self) -> int:
        return self._last_position

    def unacknowledged(self) -> Iterable[Pending]:
        """In order. The log must not change while this is read."""
        if self._unordered:
            self._waiting = dict(sorted(self._waiting.items()))
            self._unordered = False
        return self._waiting.values()

    def acknowledged(self) -> list[Pending]:
        return [pending for _, pending in sorted(self._acknowledged.items())]

    def holds(self, pending: Pending) -> bool:
        found = self._waiting.get(pending.position) or self._acknowledged.get(pending.position)
        return found is pending

    def may_send(self, pending: Pending) -> bool:
        return not pending.refusal and not (self.gates and self.is_gated(pending))

    def is_gated(self, pending: Pending) -> bool:
        return any(gate.holds(pending) for gate in self.gates.values())

    def set_gates(self, gates: dict[StoreId, Gate]) -> None:
        if gates.keys() != self.gates.keys():
            self.gates = gates
            self._last_position = max([self._last_position, *(g.through for g in gates.values())])
            self.grew.fire()

    def record(self, pending: Pending) -> TreeRecord:
        sql = "SELECT record FROM cml WHERE volume = ? AND position = ?"
        record: TreeRecord = _decode(self._db.value(sql, (self._volume, pending.position)))
        return record

    def records(self) -> Iterator[TreeRecord]:
        rows = self._db.rows("SELECT record FROM cml WHERE volume = ?", (self._volume,))
        return (_decode(body) for (body,) in rows)

    def on_row(self, key: bytes) -> list[Pending]:
        """The unacknowledged records that change a row, in order."""
        return self._by_row.get(key, [])

    def changes_entries_of(self, directory_key: bytes) -> bool:
        return directory_key in self._by_directory

    def reserve(self) -> int:
        """Keeps a place in the order for a record that takes time to make. Later ones wait."""
        self._last_position += 1
        self._reserved.add(self._last_position)
        return self._last_position

    def unreserve(self, position: int) -> None:
        self._reserved.discard(position)
        self.grew.fire()

    def first_reserved(self) -> int | None:
        return min(self._reserved, default=None)

    def add(
        self,
        record: TreeRecord,
        displaces: bool = False,
        position: int | None = None,
        logged_s: float | None = None,
        stage: Stage = Stage.FRESH,
    ) -> Pending:
        if position is None:
            position = self._last_position = self._last_position + 1
        self._db.write(
            "INSERT INTO cml VALUES (?, ?, ?, ?, ?)",
            (self._volume, position, _encode(record), int(stage), int(displaces)),
        )
        if logged_s is None:
            logged_s = asyncio.get_running_loop().time()
        pending = _pending(position, record, stage, displaces, logged_s)
        self._index(pending)
        self.grew.fire()
        return pending

    def drop(self, pendings: Iterable[Pending]) -> None:
        with self._db:
            for pending in pendings:
                sql = "DELETE FROM cml WHERE volume = ? AND position = ?"
                self._db.write(sql, (self._volume, pending.position))
                self._unindex(pending)
        self.advanced.fire()

    def set_stage(self, pendings: Iterable[Pending], stage: Stage) -> None:
        positions = []
        for pending in pendings:
            if pending.stage is not stage:
                positions.append(pending.position)
                moves = Stage.ACKNOWLEDGED in (stage, pending.stage)
                if moves:
                    self._unindex(pending)
                pending.stage = stage
                if moves:
                    self._index(pending)
        if positions:
            with self._db:
                self._db.write(
                    "UPDATE cml SET stage = ? WHERE volume = ?"
                    " AND position IN (SELECT value FROM json_each(?))",
                    (int(stage), self._volume, str(positions)),
                )

    def set_sending(self, sending: bool) -> None:
        """True must be durable before anything is sent."""
        with self._db:
            if self._unmarked_through:
                self._db.write(
                    "UPDATE cml SET stage = max(stage, ?) WHERE volume = ? AND position <= ?",
                    (int(Stage.FROZEN), self._volume, self._unmarked_through),
                )
            self._db.set_fact(self._sending_fact, sending)

    def _load(self) -> None:
        for index in (self._waiting, self._acknowledged, self._by_row, self._by_directory):
            index.clear()
        self.unacknowledged_bytes = 0
        sql = (
            "SELECT position, record, stage, displaces FROM cml WHERE volume = ? ORDER BY position"
        )
        for position, body, stage, displaces in self._db.rows(sql, (self._volume,)):
            least = Stage.FROZEN if position <= self._unmarked_through else Stage.FRESH
            known = max(Stage(stage), least)
            self._index(_pending(position, _decode(body), known, displaces, float("-inf")))
            self._last_position = max(self._last_position, position)

    def _index(self, pending: Pending) -> None:
        self.revision += 1
        if pending.stage is Stage.ACKNOWLEDGED:
            self._acknowledged[pending.position] = pending
            return
        self._unordered |= pending.position < self._last_position
        self._waiting[pending.position] = pending
        self.unacknowledged_bytes += pending.size_bytes
        self._by_directory.update(pending.directories)
        for key in pending.rows:
            insort(self._by_row.setdefault(key, []), pending, key=_position)

    def _unindex(self, pending: Pending) -> None:
        self.revision += 1
        if pending.stage is Stage.ACKNOWLEDGED:
            del self._acknowledged[pending.position]
            return
        del self._waiting[pending.position]
        self.unacknowledged_bytes -= pending.size_bytes
        for key in pending.directories:
            self._by_directory[key] -= 1
            if not self._by_directory[key]:
                del self._by_directory[key]
        for key in pending.rows:
            self._by_row[key].remove(pending)
            if not self._by_row[key]:
                del self._by_row[key]


def _pending(
    position: int, record: TreeRecord, stage: Stage, displaces: bool, logged_s: float
) -> Pending:
    rows, directories = footprint(record)
    size_bytes = new_content(record).size
    kind = type(record)
    return Pending(
        position, record.id, kind, rows, directories, size_bytes, stage, displaces, logged_s
    )


def _position(pending: Pending) -> int:
    return pending.position
