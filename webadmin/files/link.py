"""The calls about one volume. Servers let the control plane pass every ACL, and so does this."""

import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice

from django.core.exceptions import ValidationError

from cluster.commands import printable
from cluster.content import index
from cluster.content.compression import DamagedChunk, pack, unpack_verified
from cluster.content.parcels import Packer, Unpacker, open_piece
from cluster.protocol import caching, refusals
from cluster.protocol.control import READ_CHUNKS, ReadChunks
from cluster.protocol.reintegration import (
    AWAIT_REPLICAS,
    MAX_BATCH_RECORDS,
    REINTEGRATE,
    AwaitReplicas,
    Reintegrate,
)
from cluster.protocol.transfer import UPLOAD, Upload
from cluster.volume.ids import WRITER_BYTES, Fid, StoreId, Writer
from cluster.volume.objects import Content, Object, Past, Place, Snapshot
from cluster.volume.records import Record
from cluster.volume.view import ConflictView
from rpc2 import LinkDown, Procedure, Refused
from rpc2.procedures import Rep, Req
from webadmin.files.sessions import Sessions, Unavailable
from webadmin.inventory.models import Volume

_CHUNKS_PER_READ = 32
_CHUNKS_PER_PARCEL = 8
_SPREAD_TIMEOUT_S = 2


class Missing(ValidationError):
    """There is no such path, snapshot, version or conflict."""

    status = 404


class VolumeLink:
    """Every failure is a ValidationError: `Unavailable`, `Missing` or a plain refusal."""

    def __init__(self, sessions: Sessions, volume: Volume) -> None:
        replica = sessions.replica_of(volume)
        self.volume = volume
        self.status = replica.status
        self.writer = Writer(secrets.token_bytes(WRITER_BYTES))
        self._id: int = volume.pk
        self._session = replica.session

    def listing(self, directory: Fid, after: bytes = b"", snapshot: str = "") -> caching.Listing:
        request = caching.ListDirectory(self._id, directory, after, snapshot)
        return self._call(caching.LIST_DIRECTORY, request)

    def lookup(self, place: Place, snapshot: str = "") -> Object | None:
        """A valid name, which has no NUL, follows at once on the one that is made up here."""
        just_before = place.name[:-1] + bytes([place.name[-1] - 1]) + b"\xff" * 255
        entries = self.listing(place.directory, just_before, snapshot).entries
        return entries[0][1].object if entries and entries[0][0] == place.name else None

    def objects(self, fids: Sequence[Fid]) -> dict[Fid, Object]:
        """Those that exist now."""
        found: dict[Fid, Object] = {}
        for start in range(0, len(fids), caching.MAX_PAGE_ROWS):
            page = fids[start : start + caching.MAX_PAGE_ROWS]
            probes = tuple(caching.ObjectProbe(fid, b"") for fid in page)
            reply = self._call(caching.INSPECT, caching.Inspect(self._id, probes))
            found |= {news.fid: news.object for news in reply.objects if news.object}
        return found

    def conflicts(self) -> Iterator[ConflictView]:
        after = None
        while True:
            page = self._call(caching.LIST_CONFLICTS, caching.ListConflicts(self._id, after))
            yield from page.conflicts
            if (after := page.next) is None:
                return

    def history(self, place: Place) -> Iterator[Past]:
        """An empty name stands for all names."""
        cursor = b""
        while True:
            page = self._call(caching.LIST_HISTORY, caching.ListHistory(self._id, place, cursor))
            yield from page.versions
            if not (cursor := page.cursor):
                return

    def snapshots(self) -> tuple[Snapshot, ...]:
        return self._call(caching.LIST_SNAPSHOTS, caching.OfVolume(self._id))

    def read(self, content: Content) -> Iterator[bytes]:
        """Verified pieces, in order. Memory does not follow the file's size."""
        extents = index.walk(content, lambda node: self._chunks([node])[node])
        leaves = (extent.chunk for extent in extents if not extent.depth)
        while batch := list(islice(leaves, _CHUNKS_PER_READ)):
            chunks = self._chunks(batch)
            yield from (chunks[name] for name in batch)

    def upload(self, data: bytes) -> Content:
        content, chunks = index.split(data)
        with self._explaining():
            self._session.run(self._upload(chunks))
        return content

    def change(self) -> tuple[StoreId, int]:
        """The first two fields of a new record."""
        return self.writer.store_id(), time.time_ns()

    def submit(self, records: Sequence[Record], user: str = "") -> None:
        """Returns once they are durable, on every replica that answers promptly."""
        for start in range(0, len(records), MAX_BATCH_RECORDS):
            batch = tuple(records[start : start + MAX_BATCH_RECORDS])
            reply = self._call(REINTEGRATE, Reintegrate(self._id, batch, user=user))
            if reply.refusal:
                raise ValidationError(f"The server refused: {printable(reply.refusal.message)}.")
        self._call(AWAIT_REPLICAS, AwaitReplicas(self._id, _SPREAD_TIMEOUT_S))

    def _call(self, procedure: Procedure[Req, Rep], request: Req) -> Rep:
        with self._explaining():
            return self._session.call(procedure, request)

    def _chunks(self, names: list[bytes]) -> dict[bytes, bytes]:
        with self._explaining():
            chunks = self._session.run(self._download(names))
        if chunks.keys() != set(names):
            raise Unavailable(f"No server in reach has all of this file: scrub {self.volume}.")
        return chunks

    async def _download(self, names: list[bytes]) -> dict[bytes, bytes]:
        request = ReadChunks(self._id, b"".join(set(names)))
        unpacker, chunks = Unpacker(), dict[bytes, bytes]()
        async with self._session.connection.stream(READ_CHUNKS, request) as stream:
            async for parcel in stream.receive():
                for piece in unpacker.pieces(parcel):
                    name, packed, _ = open_piece(piece, chunks.get)
                    chunks[name] = unpack_verified(name, packed)
            await stream.reply()
        return chunks

    async def _upload(self, chunks: Mapping[bytes, bytes]) -> None:
        packer = Packer(0)
        pieces = (packer.piece(name, pack(data)) for name, data in chunks.items())
        async with self._session.connection.stream(UPLOAD, Upload(self._id)) as stream:
            while parcel := list(islice(pieces, _CHUNKS_PER_PARCEL)):
                await stream.send(packer.parcel(parcel))
            await stream.reply()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (LinkDown, DamagedChunk, Refused) as error:
            cause = printable(error.message if isinstance(error, Refused) else str(error))
            if isinstance(error, Refused) and error.code == refusals.GONE:
                raise Missing(f"In the volume {self.volume}, {cause}.") from None
            raise Unavailable(f"The server of {self.volume} failed ({cause}): try again.") from None
