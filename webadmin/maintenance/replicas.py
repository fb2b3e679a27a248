"""One replica of a volume, as a job reads and changes it. The control role passes every ACL.

    with open_replica(volume) as replica:
        replica.send([TakeSnapshot(*replica.next_change(), "monday")])

A server that is lost or that refuses raises JobFailure, so a job has nothing to convert.
"""

import secrets
import time
from collections.abc import Coroutine, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from msgspec import msgpack
from msgspec.structs import replace

from cluster.content.chunking import CHUNK_ID_BYTES
from cluster.content.compression import DamagedChunk
from cluster.content.parcels import MAX_PIECES, Packer, Piece, Unpacker, open_piece
from cluster.protocol import caching, control, reintegration, transfer
from cluster.protocol.caching import OfVolume
from cluster.volume.ids import WRITER_BYTES, Fid, StoreId, Writer
from cluster.volume.objects import Object, Place, Snapshot
from cluster.volume.records import DropSnapshot, Record, TakeSnapshot
from cluster.volume.view import ConflictView
from rpc2 import LinkDown, Procedure, Refused
from rpc2.procedures import Rep, Req
from webadmin.inventory.calls import Session, connect
from webadmin.inventory.models import Server, Volume
from webadmin.jobs.run import JobFailure

T = TypeVar("T")

CHUNKS_PER_CALL = transfer.MAX_CHUNKS_PER_CALL
_BATCH_BYTES = 512 * 1024
_PARCEL_BYTES = 1024 * 1024
_REPLICATION_WAIT_S = 30


class Replica:
    def __init__(self, volume: Volume, server: Server, session: Session, user: str = "") -> None:
        self.volume = volume
        self.server = server
        self.writer = Writer(secrets.token_bytes(WRITER_BYTES))
        self._session = session
        self._user = user

    def call(self, procedure: Procedure[Req, Rep], request: Req) -> Rep:
        return self._run(self._session.connection.call(procedure, request))

    def next_change(self) -> tuple[StoreId, int]:
        """The first two fields of a record."""
        return self.writer.store_id(), time.time_ns()

    def send(self, records: Iterable[Record]) -> None:
        batch: list[Record] = []
        size_bytes = 0
        for record in records:
            batch.append(record)
            size_bytes += len(msgpack.encode(record))
            if len(batch) == reintegration.MAX_BATCH_RECORDS or size_bytes >= _BATCH_BYTES:
                self._reintegrate(batch)
                batch, size_bytes = [], 0
        if batch:
            self._reintegrate(batch)

    def await_peers(self) -> tuple[str, ...]:
        request = reintegration.AwaitReplicas(self.volume.pk, _REPLICATION_WAIT_S)
        return self.call(reintegration.AWAIT_REPLICAS, request)

    def used_bytes(self) -> int:
        return self.call(caching.PROBE, OfVolume(self.volume.pk)).used_bytes

    def snapshots(self) -> tuple[Snapshot, ...]:
        return self.call(caching.LIST_SNAPSHOTS, OfVolume(self.volume.pk))

    def take_snapshot(self, name: str) -> None:
        """One that has this name already stays as it is."""
        self.send([TakeSnapshot(*self.next_change(), name)])

    def drop_snapshots(self, names: Iterable[str]) -> None:
        self.send(DropSnapshot(*self.next_change(), name) for name in names)

    def listing(self, directory: Fid) -> tuple[Object, dict[bytes, Object]]:
        """The directory itself, and what it holds."""
        entries: dict[bytes, Object] = {}
        after = b""
        while True:
            request = caching.ListDirectory(self.volume.pk, directory, after)
            page = self.call(caching.LIST_DIRECTORY, request)
            for after, binding in page.entries:
                links = binding.object.links or (Place(directory, after),)
                entries[after] = replace(binding.object, links=links)
            if not page.more:
                return page.directory, entries

    def conflicts(self) -> Iterator[ConflictView]:
        after = None
        while True:
            page = self.call(caching.LIST_CONFLICTS, caching.ListConflicts(self.volume.pk, after))
            yield from page.conflicts
            if (after := page.next) is None:
                return

    def lacking(self, chunks: Sequence[bytes]) -> list[bytes]:
        """Takes at most `CHUNKS_PER_CALL`."""
        request = transfer.FindMissing(self.volume.pk, b"".join(chunks))
        flags = self.call(transfer.FIND_MISSING, request)
        return [chunk for chunk, is_missing in zip(chunks, flags, strict=True) if is_missing]

    def upload(self, chunks: Iterable[tuple[bytes, bytes]]) -> None:
        """Takes each chunk's id and packed form."""
        packer = Packer(0)
        pieces: list[Piece] = []
        size_bytes = 0
        for chunk, packed in chunks:
            pieces.append(packer.piece(chunk, packed))
            size_bytes += len(packed)
            if len(pieces) == MAX_PIECES or size_bytes >= _PARCEL_BYTES:
                self._run(self._upload(packer.parcel(pieces)))
                pieces, size_bytes = [], 0
        if pieces:
            self._run(self._upload(packer.parcel(pieces)))

    def download(self, chunks: Sequence[bytes]) -> Mapping[bytes, bytes]:
        """The verified, packed form of those that some server within reach still has."""
        unpacker = Unpacker()
        try:
            parcels = self._run(self._download(chunks))
            pieces = (piece for parcel in parcels for piece in unpacker.pieces(parcel))
            return dict(open_piece(piece, lambda _: None)[:2] for piece in pieces)
        except DamagedChunk as error:
            raise JobFailure(f"{self.server} sent damaged data ({error}): scrub it.") from None

    async def _upload(self, parcel: bytes) -> None:
        request = transfer.Upload(self.volume.pk)
        async with self._session.connection.stream(transfer.UPLOAD, request) as stream:
            await stream.send(parcel)
            await stream.reply()

    async def _download(self, chunks: Sequence[bytes]) -> list[bytes]:
        assert all(len(chunk) == CHUNK_ID_BYTES for chunk in chunks)
        request = control.ReadChunks(self.volume.pk, b"".join(chunks))
        async with self._session.connection.stream(control.READ_CHUNKS, request) as stream:
            return [parcel async for parcel in stream.receive()]

    def _reintegrate(self, batch: list[Record]) -> None:
        request = reintegration.Reintegrate(self.volume.pk, tuple(batch), user=self._user)
        if refusal := self.call(reintegration.REINTEGRATE, request).refusal:
            raise JobFailure(f"{self.server} refused a change to {self.volume}: {refusal.message}.")

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        try:
            return self._session.run(work)
        except LinkDown as error:
            raise JobFailure(f"Lost {self.server} ({error}): retry when it is back.") from None
        except Refused as error:
            raise JobFailure(f"{self.server} refused work on {self.volume}: {error}.") from None


@contextmanager
def open_replica(volume: Volume, user: str = "") -> Iterator[Replica]:
    """The first member that serves the volume. Its records are made in the name of `user`."""
    faults = []
    for server in volume.vsg.members:
        with ExitStack() as stack:
            try:
                session = stack.enter_context(connect(server))
                session.call(caching.PROBE, OfVolume(volume.pk))
            except (LinkDown, Refused) as error:
                faults.append(f"{server}: {error}")
                continue
            yield Replica(volume, server, session, user)
            return
    raise JobFailure(f"No replica of {volume} answers ({'; '.join(faults)}): bring one back.")
