"""The cache's database, made cheap to change by a journal in front of it.

One SQLite transaction stays open from checkpoint to checkpoint. Each change also appends its
statements, and its small chunks, to the journal in one write, and so survives a kill. A checkpoint
syncs the chunks, then commits, then starts a new journal. After a power cut the database is at
some checkpoint, and its journal at some whole change: no row ever names bytes that were lost.
"""

import asyncio
import errno
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from msgspec import msgpack

from cluster.content.store import PACK_BYTES, ChunkStore
from cluster.host import Host
from cluster.host.database import Database, FormatError
from venus_agent.cache import schema
from venus_agent.cache.frames import FrameFile
from venus_agent.settings import KIB, Settings

T = TypeVar("T")

_JOURNALS = "journal"
_BALLAST = "ballast"
_PUT_CHUNK = -1
_encode = msgpack.Encoder().encode


class CacheDatabase:
    """Read with `row`, `value` and `rows`. Write with `write`, inside `with database:`.

    The outermost block is one atomic change, and may not await. If it fails after writing,
    everything is rebuilt from the journal and the `on_reset` listeners drop what they remember.
    """

    _journal: FrameFile
    _journal_name: str

    def __init__(self, host: Host, settings: Settings) -> None:
        self._host = host
        self._ballast_bytes = settings.ballast_bytes
        self.sql = Database(
            host.disk,
            schema.DATABASE_NAME,
            schema.FORMAT_KIND,
            schema.FORMAT_VERSION,
            schema.SCHEMA,
        )
        self.row, self.value = self.sql.row, self.sql.value
        self.on_reset: list[Callable[[], None]] = []
        self.on_checkpoint: list[Callable[[], Callable[[], None]]] = []
        """Each is called as a checkpoint starts, and gives a function that syncs its own files."""
        self.checkpoints = 0
        """Counts the starts. What precedes start N is durable once `durable` reaches N."""
        self.durable = 0
        self.resets = 0
        self._depth = 0
        self._change: list[tuple[int | str, Any]] = []
        self._numbers: dict[str, int] = {}
        self._rewritten: dict[bytes, tuple[int, int]] = {}
        self._dirty = False
        self._unsynced = False
        self._turn = asyncio.Lock()
        try:
            # Small packs let a small cache give space back in small steps. On a full disk,
            # compaction has only the reserve to copy one into.
            fitting_bytes = min(settings.cache_bytes // 32, settings.disk_reserve_bytes // 2)
            self.pack_bytes = max(16 * KIB, min(fitting_bytes, PACK_BYTES))
            self.chunks = ChunkStore(host.disk, self.sql, pack_bytes=self.pack_bytes)
            self._replay()
        except BaseException:
            self.sql.close()
            raise
        self._take_on_ballast()

    def rows(self, sql: str, args: tuple[Any, ...] = ()) -> list[Any]:
        return self.sql.rows(sql, args)

    def write(self, sql: str, args: tuple[Any, ...] = ()) -> None:
        assert self._depth, "a write outside a change would not be atomic"
        number = self._numbers.get(sql)
        if number is None:
            self._numbers[sql] = len(self._numbers)
        self._change.append((sql if number is None else number, args))
        self.sql.execute(sql, args)

    def write_chunk(self, chunk: bytes, packed: bytes, size: int) -> None:
        place = self.chunks.put(chunk, packed, size)
        self._change.append((_PUT_CHUNK, (chunk, packed, size, *place)))

    def fact(self, name: str, kind: type[T], default: T) -> T:
        value = self.value("SELECT value FROM facts WHERE name = ?", (name,))
        return default if value is None else msgpack.decode(value, type=kind)

    def set_fact(self, name: str, value: object) -> None:
        with self:
            self.write("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, _encode(value)))

    def touch(self) -> None:
        """Notes a write that bypassed the journal, and is safe only after the next checkpoint."""
        self._dirty = True

    def __enter__(self) -> None:
        self._depth += 1

    def __exit__(self, kind: object, raised: BaseException | None, _: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        if raised is not None:
            if self._change or self._has_failed():
                self._reset()
        elif self._change:
            try:
                self._append(_encode(self._change))
            except OSError:
                self._reset()
                raise
            self._change.clear()
            self._dirty = True

    async def checkpoint(self) -> None:
        """Makes every change so far survive a power cut."""
        wanted = self.checkpoints + 1
        async with self._turn:
            if self.durable < wanted:
                await self._checkpoint()

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Leaves SQLite outside any transaction, as compaction needs. The block may not await."""
        async with self._turn:
            await self._checkpoint()
            if self._dirty:
                self._commit()
                self.sql.sync()
            self._end_transaction()
            try:
                yield
            finally:
                self.sql.transaction().__enter__()

    def close(self) -> None:
        try:
            with suppress(OSError):  # the journal still has it all
                self._commit()
                self.sql.sync()
                self._remove_old_journals()
        finally:
            self._journal.file.close()
            self.chunks.close()
            self.sql.close()

    async def _checkpoint(self) -> None:
        self.checkpoints += 1
        number = self.checkpoints
        syncs = [begin() for begin in self.on_checkpoint]
        if self._dirty:
            syncs.append(self.chunks.unsynced())
        for sync in syncs:
            await self._host.offload(sync)
        if self._dirty:
            self._commit()
        if self._unsynced:
            await self._host.offload(self.sql.sync)
            self._unsynced = False
            self._remove_old_journals()
        self.durable = number

    def _commit(self) -> None:
        name = self._host.rng.randbytes(8).hex()
        try:
            # Little is left to sync here: only what arrived while the thread was syncing.
            self.chunks.sync()
            journal = self._open_journal(name)
            self.sql.execute("INSERT OR REPLACE INTO facts VALUES ('journal', ?)", (name,))
            self._end_transaction()
        except OSError:
            self._host.disk.remove(_BALLAST)
            self._host.disk.remove(f"{_JOURNALS}/{name}")
            self._reset()
            raise
        self.sql.transaction().__enter__()
        self._journal.file.close()
        self._journal, self._journal_name = journal, name
        self._numbers.clear()
        self._rewritten.clear()
        self._dirty = False
        self._unsynced = True

    def _end_transaction(self) -> None:
        self.sql.transaction().__exit__(None, None, None)

    def _append(self, change: bytes) -> None:
        try:
            self._journal.append(change)
        except OSError as error:
            if error.errno != errno.ENOSPC or not self._host.disk.exists(_BALLAST):
                raise
            self._host.disk.remove(_BALLAST)
            self._journal.append(change)

    def _has_failed(self) -> bool:
        try:
            self.sql.execute("SELECT 1").fetchall()
        except (OSError, FormatError):
            return True
        return False

    def _reset(self) -> None:
        self.resets += 1
        self._change.clear()
        self._journal.file.close()
        if self.sql.in_transaction:
            self.sql.transaction().__exit__(OSError, None, None)
        self._host.disk.remove(_BALLAST)
        try:
            self._replay()
        except OSError as failure:
            # To go on from half the journal would overwrite the rest of it.
            self.sql.close()
            raise FormatError(f"the cache cannot be rebuilt from its journal: {failure}") from None
        for listener in self.on_reset:
            listener()

    def _replay(self) -> None:
        name = self.value("SELECT value FROM facts WHERE name = 'journal'") or "first"
        self._journal, self._journal_name = self._open_journal(name), name
        self._numbers.clear()
        self._dirty = self._unsynced = True
        self.sql.transaction().__enter__()
        statements: list[str] = []
        for frame in self._journal.replay():
            for statement, args in msgpack.decode(frame.body):
                if statement == _PUT_CHUNK:
                    self._put_again(*args)
                    continue
                if isinstance(statement, str):
                    self._numbers[statement] = len(statements)
                    statements.append(statement)
                else:
                    statement = statements[statement]
                self.sql.execute(statement, args)

    def _put_again(self, chunk: bytes, packed: bytes, size: int, pack: int, start: int) -> None:
        """Bytes that a power cut took are written anew only once: the disk may have filled."""
        self.chunks.put_again(chunk, packed, size, *self._rewritten.get(chunk, (pack, start)))
        if (place := self.chunks.place_of(chunk)) and place[:2] != (pack, start):
            self._rewritten[chunk] = place[:2]

    def _open_journal(self, name: str) -> FrameFile:
        return FrameFile(self._host.disk.open(f"{_JOURNALS}/{name}", create=True), name.encode())

    def _remove_old_journals(self) -> None:
        for name in self._host.disk.list(_JOURNALS):
            if name != self._journal_name:
                self._host.disk.remove(f"{_JOURNALS}/{name}")

    def _take_on_ballast(self) -> None:
        disk = self._host.disk
        if not disk.exists(_BALLAST) and disk.space()[1] > 8 * self._ballast_bytes:
            file = disk.open(_BALLAST, create=True)
            file.write(0, bytes(self._ballast_bytes))
            file.close()
