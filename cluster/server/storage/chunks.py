"""A replica's chunks: taking them in, vouching for them, and letting them go.

A chunk that nothing needs is first condemned, and removed only by a later collection. Whoever
uploads it, asks about it or builds on it pardons it, and a lease keeps the pardon good for as long
as their work takes.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial

from cluster.content import index
from cluster.content.compression import DamagedChunk, unpack_verified
from cluster.content.parcels import Piece, open_piece
from cluster.content.store import ChunkStore
from cluster.host import Host
from cluster.host.database import Database
from cluster.server.settings import Settings
from cluster.server.storage.space import Space
from cluster.server.tasks import Pace
from cluster.volume.objects import Content

log = logging.getLogger("vice")

CONDEMNED_SCHEMA = (
    "CREATE TABLE condemned (id BLOB PRIMARY KEY, since_ns INTEGER NOT NULL) WITHOUT ROWID;"
)
_SLICE_BYTES = 2 * 1024 * 1024


class Chunks:
    def __init__(
        self, host: Host, db: Database, folder: str, space: Space, settings: Settings
    ) -> None:
        self.store = ChunkStore(host.disk, db, folder, settings.pack_bytes)
        self._host = host
        self._db = db
        self._space = space
        self._settings = settings
        self.accepted = self._flushed = 0
        self._leases_ns: list[int] = []
        self._any_condemned = bool(db.row("SELECT 1 FROM condemned LIMIT 1"))

    def count(self) -> int:
        return int(self._db.value("SELECT count(*) FROM chunk_index"))

    def read(self, chunk: bytes) -> bytes | None:
        """None if it is absent. A damaged one is dropped, so that a good copy can replace it."""
        found = self.read_both(chunk)
        return found[1] if found else None

    def read_both(self, chunk: bytes) -> tuple[bytes, bytes] | None:
        """Like `read`, but gives the stored form and then the bytes."""
        try:
            packed = self.store.get_packed(chunk)
            return packed, unpack_verified(chunk, packed)
        except KeyError:
            return None
        except DamagedChunk as error:
            log.warning("dropped a damaged chunk: %s", error)
            self.store.discard([chunk])
            return None

    async def accept(self, pieces: list[Piece]) -> None:
        """Verifies and keeps chunks. Raises DamagedChunk, keeping those before the bad one."""
        pace = Pace(self._settings, _SLICE_BYTES)
        waiting: dict[bytes, tuple[bytes, int]] = {}
        try:
            for piece in pieces:
                if piece.base in waiting:
                    self._put(waiting)
                chunk, packed, size = open_piece(piece, self.read)
                waiting[chunk] = packed, size
                await pace.step(size)
        except DamagedChunk:
            self._put(waiting)
            raise
        self._put(waiting)

    async def flush(self) -> None:
        """Makes every chunk so far durable once the database is."""
        if (accepted := self.accepted) > self._flushed:
            await self._host.offload(self.store.unsynced())
            self._flushed = max(accepted, self._flushed)

    async def secure(self) -> None:
        """Makes every chunk so far survive a power cut."""
        await self.flush()
        await self._host.offload(self._db.sync)

    def vouch(self, chunks: list[bytes]) -> list[bool]:
        """Whether each is here. Those that are will stay for the grace period."""
        self._pardon(chunks)
        return [self.store.has(chunk) for chunk in chunks]

    async def absent(self, content: Content) -> list[bytes]:
        """The chunks that it lacks, as far as the present ones tell. Pardons the others."""
        try:
            return await self._absent(content)
        except DamagedChunk:  # only a conflict's base can lie about its sizes
            return []

    async def is_complete(self, content: Content) -> bool:
        """Whether all its chunks are here, and of the sizes that it claims. Pardons them."""
        try:
            return not await self._absent(content)
        except DamagedChunk:
            return False

    @contextmanager
    def lease(self) -> Iterator[None]:
        """Nothing that is pardoned within the block is removed before its end."""
        self._leases_ns.append(began_ns := self._host.now_ns())
        try:
            yield
        finally:
            self._leases_ns.remove(began_ns)

    def sentence(self, needed: list[bytes], unneeded: list[bytes], grace_s: float) -> int:
        """Condemns unneeded chunks, and removes those whose time is up. Returns how many went."""
        now_ns = self._host.now_ns()
        cutoff_ns = min([now_ns - int(grace_s * 1e9), *self._leases_ns])
        since_ns = partial(self._db.value, "SELECT since_ns FROM condemned WHERE id = ?")
        known = {chunk: since_ns((chunk,)) for chunk in unneeded}
        due = [chunk for chunk, ns in known.items() if ns is not None and ns < cutoff_ns]
        new = [(chunk, now_ns) for chunk, ns in known.items() if ns is None]
        with self._db.transaction():
            self.store.discard(due)
            self._pardon(needed + due)
            self._db.executemany("INSERT INTO condemned VALUES (?, ?)", new)
        self._any_condemned |= bool(new)
        return len(due)

    async def _absent(self, content: Content) -> list[bytes]:
        absent = []
        pace = Pace(self._settings)
        for extent in index.distinct(content, self.read):
            self._pardon([extent.chunk])
            if extent.depth:
                if self.read(extent.chunk) is None:
                    absent.append(extent.chunk)
            elif (size := self.store.size_of(extent.chunk)) is None:
                absent.append(extent.chunk)
            elif size != extent.size:
                raise DamagedChunk(f"chunk {extent.chunk.hex()[:16]} is not of the size claimed")
            await pace.step()
        return absent

    def _put(self, waiting: dict[bytes, tuple[bytes, int]]) -> None:
        if not waiting:
            return
        self._space.require(sum(len(packed) for packed, _ in waiting.values()))
        self.accepted += len(waiting)
        with self._db.transaction():
            self._pardon(waiting)
            for chunk, (packed, size) in waiting.items():
                self.store.put(chunk, packed, size)
        waiting.clear()

    def _pardon(self, chunks: Iterable[bytes]) -> None:
        if self._any_condemned:
            ids = [(chunk,) for chunk in chunks]
            self._db.executemany("DELETE FROM condemned WHERE id = ?", ids)
