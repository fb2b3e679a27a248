"""A server's copy of one volume.

Every change is one transaction that is synced before the event loop turns again. So whatever a
client or a peer can learn from a replica is durable, and no task can be cancelled halfway through.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from msgspec import DecodeError, msgpack
from msgspec.structs import replace

from cluster.content.store import CHUNK_SCHEMA
from cluster.host import Host
from cluster.host.database import Database
from cluster.protocol.caching import STAMP_BYTES, Position
from cluster.protocol.peers import EPOCH_BYTES, LogEntry, Mark, Phase, Shelf, Summary, Vector
from cluster.server.settings import Settings
from cluster.server.storage.chunks import CONDEMNED_SCHEMA, Chunks
from cluster.server.storage.folders import DATABASE, PACKS, folder_of
from cluster.server.storage.journal import JOURNAL_SCHEMA, Journal, ripples
from cluster.server.storage.log import LOG_SCHEMA, Log, Step
from cluster.server.storage.overlay import Images, Overlay
from cluster.server.storage.space import Space
from cluster.server.storage.tables import StoredRows, Table, schema_of
from cluster.server.telemetry.meters import Meters
from cluster.volume import keys
from cluster.volume.objects import Object, Value
from cluster.volume.records import Term
from cluster.volume.rows import DIGEST_BYTES
from cluster.volume.rules import RULES_VERSION
from cluster.volume.state import State, decode_object

log = logging.getLogger("vice")

FORMAT_VERSION = 1
_SCHEMA = "".join(
    (
        *map(schema_of, ("header", "rows", "staged", "salvage")),
        LOG_SCHEMA,
        JOURNAL_SCHEMA,
        CHUNK_SCHEMA,
        CONDEMNED_SCHEMA,
    )
)
_HEADER_KEY = b"header"


class Header(Value, frozen=True):
    phase: Phase = Phase.BLANK
    digest: bytes = bytes(DIGEST_BYTES)
    clock: int = 0
    tick: int = 0
    vector: Vector = {}
    floor: bytes = b""
    damaged: bool = False
    """The rows were found not to match the digest."""
    target: Summary | None = None
    """The peer's state to which the staged rows lead, while they are being moved in."""
    collected_ns: int = 0
    scrubbed_ns: int = 0
    promised: Term = Term()
    """This replica agrees to nothing from a certifier of an earlier term."""


@dataclass(slots=True)
class Commit:
    """What listeners are told."""

    before: Images = field(default_factory=dict)
    after: Images = field(default_factory=dict)
    visible: list[bytes] = field(default_factory=list)
    """The keys that were journalled."""
    log: Images = field(default_factory=dict)


class Replica:
    def __init__(
        self,
        server: str,
        volume: int,
        host: Host,
        settings: Settings,
        on_failure: Callable[[BaseException], None],
    ) -> None:
        folder = folder_of(volume)
        self._db = Database(host.disk, f"{folder}/{DATABASE}", "replica", FORMAT_VERSION, _SCHEMA)
        self.space = Space(host.disk, settings.reserve_bytes)
        try:
            self.chunks = Chunks(host, self._db, f"{folder}/{PACKS}", self.space, settings)
            self._headers = Table(self._db, "header")
            stored = self._headers.get(_HEADER_KEY)
            # A killed process may have left a commit that it had not yet synced.
            self._db.sync()
        except BaseException:
            self._db.close()
            raise
        self.header = msgpack.decode(stored, type=Header) if stored else Header()
        self.rows = Table(self._db, "rows")
        self.staged = Table(self._db, "staged", fetch_rows=32)
        self.salvage = Table(self._db, "salvage", fetch_rows=32)
        self.log = Log(self._db)
        self.journal = Journal(self._db, settings.remembered_ticks)
        self.state = State(StoredRows(self.rows, lambda: self.header.digest))
        self.listeners: list[Callable[[Commit], None]] = []
        self.meters = Meters()
        self.reordering = asyncio.Lock()
        """Held by whatever takes several slices and needs the log to change only by admission."""
        self.is_frozen = False
        """A state transfer is under way, and relies on the rows staying as they are."""
        self.generation = 0
        """Rises when the state is replaced, which ends all work that spans slices."""
        self.clock = self.header.clock
        self._server = server
        self._volume = volume
        self._rng = host.rng
        self._on_failure = on_failure
        self.begin_epoch()

    @property
    def phase(self) -> Phase:
        return Phase.FILLING if self.is_frozen else self.header.phase

    @property
    def is_whole(self) -> bool:
        return self.phase is Phase.WHOLE

    @property
    def position(self) -> Position:
        return Position(self.header.digest[:STAMP_BYTES], self.header.tick, self.header.clock)

    def summary(self, configuration_number: int) -> Summary:
        now = self.header
        return Summary(
            self.phase,
            configuration_number,
            now.tick,
            now.vector,
            now.floor,
            now.digest,
            now.damaged,
            RULES_VERSION,
        )

    def shelf(self, shelf: Shelf) -> Table:
        return self.rows if shelf is Shelf.ROWS else self.log.table

    def overlay(self) -> Overlay:
        return Overlay(self.state.rows, self.header.digest)

    def begin_epoch(self) -> None:
        self.source = self._rng.randbytes(EPOCH_BYTES) + self._server.encode()
        self.generation += 1

    def next_numbers(self) -> Iterator[tuple[int, int]]:
        """The clock and number of each entry that this server is about to admit in one commit."""
        number = self.header.vector.get(self.source, Mark()).count
        while True:
            self.clock += 1
            number += 1
            yield self.clock, number

    def append(self, steps: list[Step], salvaged: bytes | None = None) -> None:
        """Commits entries that follow all others. Each one's stamp is remembered."""
        commit = Commit()
        states = []
        for step in steps:
            before, after = step.logged.before, step.after
            visible = [k for key in before for k in ripples(key, before[key], after[key])]
            states.append((visible, step.digest_after))
            commit.visible += visible
            for key, value in before.items():
                commit.before.setdefault(key, value)
            commit.after |= after
        with self._committing(commit):
            self._write(steps, commit, states)
            if salvaged:
                self.salvage.write([(salvaged, None)])

    def switch(self, overlay: Overlay, steps: list[Step]) -> None:
        """Commits a replay. Clients hear only of its net difference."""
        commit = self._difference(overlay.written)
        with self._committing(commit):
            self._write(steps, commit, [(commit.visible, overlay.digest())])

    def trim(self, entries: list[LogEntry]) -> None:
        """Drops the first entries of the log."""
        vector = dict(self.header.vector)
        for entry in entries:
            vector[entry.source] = replace(vector[entry.source], trimmed=entry.number)
        commit = Commit(log=dict.fromkeys(entry.time for entry in entries))
        with self._committing(commit):
            self.log.table.write(commit.log.items())
            self.header = replace(self.header, vector=vector, floor=entries[-1].time)

    @contextmanager
    def overwriting(self, rows: Images, entries: Images) -> Iterator[None]:
        """Commits rows that no entry made, with whatever the block writes. Not while whole."""
        commit = self._difference(rows, trusted=not self.header.damaged)
        commit.log = entries
        with self._committing(commit):
            yield
            self.rows.write(commit.after.items())
            self.log.table.write(entries.items())
            tick = self.journal.record(self.header.tick, [(commit.visible, None)])
            self.header = replace(self.header, tick=tick)

    def amend(self, **changes: object) -> None:
        """Commits a change of the header. A new digest gets its stamp."""
        with self._committing(Commit()):
            self.header = replace(self.header, **changes)
            if "digest" in changes:
                tick = self.journal.record(self.header.tick, [((), self.header.digest)])
                self.header = replace(self.header, tick=tick)
        self.clock = max(self.clock, self.header.clock)

    def note_damage(self, error: DecodeError) -> None:
        """Call on meeting a row or an entry that cannot be read, so that a peer's replace it."""
        if self.is_whole and not self.header.damaged:
            log.error("volume %d is damaged: %s", self._volume, error)
            self.amend(damaged=True)

    def freeze(self, is_frozen: bool) -> None:
        self.is_frozen = is_frozen
        self._tell(Commit())

    def close(self) -> None:
        try:
            self.chunks.store.close()
        finally:
            self._db.close()

    def _difference(self, rows: Images, trusted: bool = True) -> Commit:
        commit = Commit()
        for key, after in rows.items():
            if (before := self.rows.get(key)) != after:
                commit.before[key], commit.after[key] = before, after
                commit.visible += ripples(key, before if trusted else None, after)
        for key, after in commit.after.items() if trusted else ():
            if after and key[:1] == keys.OBJECT:
                commit.visible += self._conflicts_over(decode_object(after))
        return commit

    def _conflicts_over(self, obj: Object) -> Iterator[bytes]:
        """A replay can change a version in conflict, and leave the entry's row as it was."""
        for key in map(keys.entry_key, obj.links):
            if self.rows.get(keys.CONFLICT + key[1:]):
                yield from ripples(key, None, self.rows.get(key))

    def _write(
        self, steps: list[Step], commit: Commit, states: list[tuple[list[bytes], bytes]]
    ) -> None:
        vector = dict(self.header.vector)
        for step in steps:
            entry = step.logged.entry
            commit.log[entry.time] = msgpack.encode(step.logged)
            mark = vector.get(entry.source, Mark())
            if entry.number > mark.count:
                records = mark.records + len(entry.records)
                vector[entry.source] = Mark(entry.number, entry.clock, mark.trimmed, records)
        self.clock = max(self.clock, steps[-1].logged.entry.clock)
        self.rows.write(commit.after.items())
        self.log.table.write(commit.log.items())
        tick = self.journal.record(self.header.tick, states)
        self.header = replace(
            self.header, digest=steps[-1].digest_after, clock=self.clock, tick=tick, vector=vector
        )

    @contextmanager
    def _committing(self, commit: Commit) -> Iterator[None]:
        header = self.header
        try:
            with self._db.transaction():
                yield
                self._headers.write([(_HEADER_KEY, msgpack.encode(self.header))])
        except BaseException:
            self.header = header
            raise
        try:
            self._db.sync()
        except OSError as error:
            # The commit can be neither trusted nor taken back, so nobody may learn of it.
            self.is_frozen = True
            self._on_failure(error)
            raise
        self._tell(commit)

    def _tell(self, commit: Commit) -> None:
        for listener in list(self.listeners):
            listener(commit)
