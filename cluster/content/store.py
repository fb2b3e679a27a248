"""Chunks in pack files, indexed in the caller's database so that they commit with its records.

Crash safety rests on three rules:

1. Bytes are written before the row that names them, so a kill never leaves a false row.
2. A power cut can, since a row may reach the platter first. So each pack has a mark, raised only
   after an fsync, and opening the store verifies the chunks above it and drops those that fail.
3. Compaction syncs the copies before it moves the rows, and the rows before it removes the pack.
"""

import errno
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from cluster.content.compression import DamagedChunk, unpack_verified
from cluster.content.packs import Packs
from cluster.host import Disk
from cluster.host.database import Database

PACK_BYTES = 16 * 1024 * 1024
_MAX_MOVES_PER_SLICE = 1024

# Triggers keep the sums, so that they roll back with the rows.
CHUNK_SCHEMA = """
CREATE TABLE chunk_index (
    id BLOB PRIMARY KEY,
    pack INTEGER NOT NULL,
    start INTEGER NOT NULL,
    length INTEGER NOT NULL,
    size INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX chunk_index_by_place ON chunk_index (pack, start);
CREATE TABLE chunk_packs (
    pack INTEGER PRIMARY KEY,
    live_bytes INTEGER NOT NULL,
    durable_bytes INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE chunk_total (live_bytes INTEGER NOT NULL);
INSERT INTO chunk_total VALUES (0);
CREATE TRIGGER chunk_added AFTER INSERT ON chunk_index BEGIN
    INSERT INTO chunk_packs (pack, live_bytes) VALUES (new.pack, new.length)
        ON CONFLICT (pack) DO UPDATE SET live_bytes = live_bytes + new.length;
    UPDATE chunk_total SET live_bytes = live_bytes + new.length;
END;
CREATE TRIGGER chunk_moved AFTER UPDATE OF pack ON chunk_index BEGIN
    INSERT INTO chunk_packs (pack, live_bytes) VALUES (new.pack, new.length)
        ON CONFLICT (pack) DO UPDATE SET live_bytes = live_bytes + new.length;
    UPDATE chunk_packs SET live_bytes = live_bytes - old.length WHERE pack = old.pack;
END;
CREATE TRIGGER chunk_discarded AFTER DELETE ON chunk_index BEGIN
    UPDATE chunk_packs SET live_bytes = live_bytes - old.length WHERE pack = old.pack;
    UPDATE chunk_total SET live_bytes = live_bytes - old.length;
END;
"""


class ChunkStore:
    """A chunk survives a power cut once the store, and after it the database, have been synced.

    `lost` lists the chunks that opening dropped: the caller's own rows may still name them.
    """

    def __init__(
        self, disk: Disk, db: Database, folder: str = "packs", pack_bytes: int = PACK_BYTES
    ) -> None:
        self._db = db
        self._packs = Packs(disk, folder, pack_bytes)
        self.lost: list[bytes] = []
        self._recover()

    def has(self, chunk: bytes) -> bool:
        return self.size_of(chunk) is not None

    def missing(self, chunks: Iterable[bytes]) -> list[bytes]:
        """Those that are absent, each once, in the order given."""
        return [chunk for chunk in dict.fromkeys(chunks) if not self.has(chunk)]

    def size_of(self, chunk: bytes) -> int | None:
        size: int | None = self._db.value("SELECT size FROM chunk_index WHERE id = ?", (chunk,))
        return size

    def length_of(self, chunk: bytes) -> int:
        """The bytes that it takes in its pack; 0 if absent."""
        return self._db.value("SELECT length FROM chunk_index WHERE id = ?", (chunk,)) or 0

    def place_of(self, chunk: bytes) -> tuple[int, int, int] | None:
        """Its pack, start and length, which hold until compaction removes that pack."""
        return self._db.row("SELECT pack, start, length FROM chunk_index WHERE id = ?", (chunk,))

    def packs(self) -> set[int]:
        return set(self._packs.sizes)

    def chunks(self, after: bytes, limit: int) -> list[bytes]:
        """A page of ids in ascending order. The first page comes after the empty string."""
        sql = "SELECT id FROM chunk_index WHERE id > ? ORDER BY id LIMIT ?"
        return [chunk for (chunk,) in self._db.execute(sql, (after, limit))]

    @property
    def stored_bytes(self) -> int:
        """The packed length of all chunks. The packs take `dead_bytes` more."""
        return int(self._db.value("SELECT live_bytes FROM chunk_total"))

    @property
    def dead_bytes(self) -> int:
        return self._packs.total_bytes - self.stored_bytes

    def put(self, chunk: bytes, packed: bytes | memoryview, size: int) -> tuple[int, int]:
        """Keeps a chunk that the caller has verified. Discard a damaged one to replace it.

        Gives the pack and the offset at which it wrote, for `put_again`.
        """
        try:
            pack, start = self._packs.append(packed)
        except OSError:
            if self.has(chunk):
                return 0, 0
            raise
        if not self._index(chunk, pack, start, len(packed), size):
            self._packs.take_back(pack, start)
        return pack, start

    def put_again(self, chunk: bytes, packed: bytes, size: int, pack: int, start: int) -> None:
        """Repeats a `put` whose row was rolled back. It needs no space if its bytes remain."""
        if pack in self._packs.sizes and self._packs.read(pack, start, len(packed)) == packed:
            self._packs.distrust(pack)
            self._index(chunk, pack, start, len(packed), size)
        else:
            self.put(chunk, packed, size)

    def get_packed(self, chunk: bytes) -> bytes:
        """The stored bytes, unverified."""
        place = self.place_of(chunk)
        if place is None:
            raise KeyError(chunk)
        try:
            return self._packs.read(*place)
        except FileNotFoundError as error:
            raise DamagedChunk(f"the pack that held chunk {chunk.hex()[:16]} is gone") from error

    def get(self, chunk: bytes) -> bytes:
        return unpack_verified(chunk, self.get_packed(chunk))

    def discard(self, chunks: Iterable[bytes]) -> None:
        self._db.executemany("DELETE FROM chunk_index WHERE id = ?", [(each,) for each in chunks])

    def unsynced(self) -> Callable[[], None]:
        """A function, for any thread, that makes the bytes of every `put` so far durable."""
        self._raise_marks()
        return self._packs.unsynced()

    def sync(self) -> None:
        self.unsynced()()
        self._raise_marks()

    def compact(self, budget_bytes: int, min_dead_share: float = 0.25) -> int:
        """Removes the dead packs, or else moves about `budget_bytes` out of the emptiest one.

        Returns the bytes moved plus the bytes freed: 0 once no pack has `min_dead_share` of dead
        bytes. Removing needs no free space; moving does, and raises ENOSPC without it.
        """
        if self._db.in_transaction:
            raise RuntimeError("compaction cannot be rolled back, so it cannot join a transaction")
        if freed_bytes := self._remove_dead_packs():
            return freed_bytes
        sizes = self._packs.sizes
        shares = (
            (1 - live_bytes / sizes[pack], pack)
            for pack, live_bytes in self._live_bytes().items()
            if live_bytes < sizes[pack]
        )
        dead_share, emptiest = max(shares, default=(-1, 0))
        if dead_share < min_dead_share:
            return 0
        return self._move_out(emptiest, budget_bytes) + self._remove_dead_packs()

    def close(self) -> None:
        """Syncs, so that the next opening has nothing to verify. The database must be open."""
        try:
            self.sync()
        finally:
            self._packs.close()

    def _index(self, chunk: bytes, pack: int, start: int, length: int, size: int) -> bool:
        sql = "INSERT INTO chunk_index VALUES (?, ?, ?, ?, ?) ON CONFLICT (id) DO NOTHING"
        self._db.execute(sql, (chunk, pack, start, length, size))
        return bool(self._db.changes())

    def _live_bytes(self) -> dict[int, int]:
        sql = "SELECT pack, live_bytes FROM chunk_packs WHERE live_bytes > 0"
        return dict(self._db.execute(sql))

    def _move_out(self, pack: int, budget_bytes: int) -> int:
        self._packs.seal(pack)
        sql = "SELECT id, start, length FROM chunk_index WHERE pack = ? ORDER BY start LIMIT ?"
        moves = []
        moved_bytes = 0
        for chunk, start, length in list(self._db.execute(sql, (pack, _MAX_MOVES_PER_SLICE))):
            packed = self._packs.read(pack, start, length).ljust(length, b"\0")
            moves.append((*self._packs.append(packed), chunk))
            moved_bytes += length
            if moved_bytes >= budget_bytes:
                break
        self._packs.unsynced()()
        self._db.executemany("UPDATE chunk_index SET pack = ?, start = ? WHERE id = ?", moves)
        self._raise_marks()
        return moved_bytes

    def _remove_dead_packs(self) -> int:
        dead = sorted(self._packs.sizes.keys() - self._live_bytes().keys())
        if not dead:
            return 0
        # A chunk discarded here may have been put again elsewhere, and that copy must be safe too.
        self.sync()
        self._db.sync()
        freed_bytes = sum(self._packs.remove(pack) for pack in dead)
        with _unless_full():
            self._db.execute("DELETE FROM chunk_packs WHERE live_bytes = 0")
        return freed_bytes

    def _raise_marks(self) -> None:
        """A mark that stays low costs only some verifying at the next opening."""
        if durable := self._packs.newly_durable():
            with _unless_full():
                self._db.executemany(
                    "UPDATE chunk_packs SET durable_bytes = max(durable_bytes, ?2) WHERE pack = ?1",
                    durable.items(),
                )

    def _recover(self) -> None:
        marks: dict[int, int] = dict(
            self._db.execute("SELECT pack, durable_bytes FROM chunk_packs")
        )
        with self._db.transaction():
            for pack, mark in marks.items():
                size = self._packs.sizes.get(pack, 0)
                if size < mark:  # cut short, or removed, behind our back
                    mark = 0
                    sql = "UPDATE chunk_packs SET durable_bytes = 0 WHERE pack = ?"
                    self._db.execute(sql, (pack,))
                if size > mark:
                    self._packs.distrust(pack)
                sql = "SELECT id FROM chunk_index WHERE pack = ? AND start >= ? ORDER BY start"
                above = [chunk for (chunk,) in self._db.execute(sql, (pack, mark))]
                self.lost += [chunk for chunk in above if not self._is_intact(chunk)]
            self.discard(self.lost)
        self.sync()

    def _is_intact(self, chunk: bytes) -> bool:
        try:
            self.get(chunk)
        except DamagedChunk:
            return False
        return True


@contextmanager
def _unless_full() -> Iterator[None]:
    """For housekeeping that can wait until there is room."""
    try:
        yield
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
