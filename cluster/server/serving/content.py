"""Chunks in and out."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from msgspec.structs import replace

from cluster.content import index
from cluster.content.compression import DamagedChunk
from cluster.content.parcels import MAX_PIECES, MissingBase, Packer, Unpacker
from cluster.host import Host
from cluster.protocol import refusals
from cluster.protocol.control import ReadChunks
from cluster.protocol.transfer import MAX_CHUNKS_PER_CALL, Fetch, FileWants, FindMissing, Upload
from cluster.server.gate import Caller
from cluster.server.replication.supply import Supply
from cluster.server.serving.access import refusal_to_read
from cluster.server.serving.bounds import chunk_ids, require_at_most
from cluster.server.serving.listings import sight_of
from cluster.server.serving.sight import Sight
from cluster.server.settings import Settings
from cluster.server.storage.replica import Replica
from cluster.server.tasks import Pace
from cluster.volume.objects import Content
from rpc2 import Call, Refused, Role

_MAX_LEVEL = 19
_FAST_PARCEL_BYTES = 1024 * 1024
_SLOW_PARCEL_BYTES = 128 * 1024
"""A parcel is of use only once it has all arrived, so on a slow link it is small."""
_FILES_PER_SLICE = 100
_SECURE_EVERY_S = 0.5
"""A power cut costs an upload this much of its time."""


@contextmanager
def refusing_bad_chunks() -> Iterator[None]:
    try:
        yield
    except MissingBase as error:
        raise Refused(refusals.INCOMPLETE, str(error)) from error
    except DamagedChunk as error:
        raise Refused(refusals.DAMAGED, str(error)) from error


class _Shipment:
    """The parcels of one reply."""

    def __init__(self, call: Call, host: Host, level: int) -> None:
        level = min(max(level, 0), _MAX_LEVEL)
        self._call = call
        self._host = host
        self._packer = Packer(level)
        self._is_slow = level > 0
        self._waiting: list[tuple[bytes, bytes, tuple[bytes, bytes] | None]] = []
        self._size_bytes = 0

    async def add(
        self, chunk: bytes, packed: bytes, size: int, base: tuple[bytes, bytes] | None = None
    ) -> None:
        self._waiting.append((chunk, packed, base))
        self._size_bytes += size + (len(base[1]) if base else 0)
        limit_bytes = _SLOW_PARCEL_BYTES if self._is_slow else _FAST_PARCEL_BYTES
        if self._size_bytes >= limit_bytes or len(self._waiting) == MAX_PIECES:
            await self.flush()

    async def flush(self) -> None:
        waiting, self._waiting, self._size_bytes = self._waiting, [], 0
        if not waiting:
            return

        def parcel() -> bytes:
            return self._packer.parcel([self._packer.piece(*each) for each in waiting])

        is_costly = self._is_slow or any(base for _, _, base in waiting)
        await self._call.send(await self._host.offload(parcel) if is_costly else parcel())


class ContentService:
    def __init__(self, replica: Replica, supply: Supply, host: Host, settings: Settings) -> None:
        self._settings = settings
        self._replica = replica
        self._chunks = replica.chunks
        self._supply = supply
        self._host = host

    def find_missing(self, caller: Caller, request: FindMissing) -> bytes:
        return bytes(not is_here for is_here in self._chunks.vouch(chunk_ids(request.chunks)))

    async def upload(self, caller: Caller, request: Upload) -> None:
        # Syncing goes on beside the reading, because a cut link takes the parcels not yet read.
        unpacker, securing = Unpacker(), None
        try:
            async for parcel in caller.call.receive():
                with refusing_bad_chunks():
                    await self._chunks.accept(unpacker.pieces(parcel))
                if securing is None or securing.done():
                    securing = asyncio.create_task(self._secure_soon())
        finally:
            if securing:
                securing.cancel()
        await self._chunks.flush()

    async def _secure_soon(self) -> None:
        await asyncio.sleep(_SECURE_EVERY_S)
        with suppress(OSError):  # admission syncs again, and reports it
            await self._chunks.secure()

    async def read_chunks(self, caller: Caller, request: ReadChunks) -> bytes:
        shipment = _Shipment(caller.call, self._host, request.level)
        absent = []
        for chunk in chunk_ids(request.chunks):
            # A peer asks the other servers itself, and two must not keep asking each other.
            is_peer = caller.call.peer.role is Role.SERVER
            found = self._chunks.read_both(chunk) if is_peer else await self._read(chunk, caller)
            if found:
                await shipment.add(chunk, found[0], len(found[1]))
            else:
                absent.append(chunk)
        await shipment.flush()
        return b"".join(absent)

    async def fetch(self, caller: Caller, request: Fetch) -> tuple[tuple[int, str], ...]:
        require_at_most(len(request.files), MAX_CHUNKS_PER_CALL, "files")
        require_at_most(sum(len(f.wants) for f in request.files), MAX_CHUNKS_PER_CALL, "chunks")
        shipment = _Shipment(caller.call, self._host, request.level)
        pace = Pace(self._settings, _FILES_PER_SLICE)
        failures = []
        for number, file in enumerate(request.files):
            try:
                with refusing_bad_chunks():
                    await self._ship(caller, file, shipment)
            except Refused as refusal:
                failures.append((number, refusal.code))
            await pace.step()
        await shipment.flush()
        return tuple(failures)

    async def _ship(self, caller: Caller, file: FileWants, shipment: _Shipment) -> None:
        if not self._replica.is_whole:
            raise Refused(refusals.UNAVAILABLE)
        sight = sight_of(self._replica.state, caller, file.version.snapshot)
        if code := refusal_to_read(sight, file.version):
            raise Refused(code)
        base = self._readable_base(sight, file)
        nodes: dict[index.Extent, list[index.Extent]] = {}
        for want in file.wants:
            chunk = await self._locate(file.version.content, want.depth, want.offset, nodes, caller)
            if chunk is None or (found := await self._read(chunk, caller)) is None:
                raise Refused(refusals.DAMAGED)
            known = None
            if base and want.base_offset is not None and 0 <= want.base_offset < base.size:
                depth = min(want.depth, base.depth)
                name = await self._locate(base, depth, want.base_offset, nodes, caller)
                known = (name, data) if name and (data := self._chunks.read(name)) else None
            await shipment.add(chunk, found[0], len(found[1]), known)

    @staticmethod
    def _readable_base(sight: Sight, file: FileWants) -> Content | None:
        if file.base is None or not file.base.size:
            return None
        version = replace(file.version, content=file.base)
        return None if refusal_to_read(sight, version) else file.base

    async def _locate(
        self,
        content: Content,
        depth: int,
        offset: int,
        nodes: dict[index.Extent, list[index.Extent]],
        caller: Caller,
    ) -> bytes | None:
        """The chunk at `depth` that covers `offset`, or None if a node above it is lost."""
        if not (0 <= depth <= content.depth and 0 <= offset < content.size):
            raise Refused(refusals.INVALID)
        extent = index.root_of(content)
        while extent.depth > depth:
            if extent not in nodes:
                if (found := await self._read(extent.chunk, caller)) is None:
                    return None
                nodes[extent] = index.children(extent, found[1])
            extent = next(child for child in nodes[extent] if offset < child.offset + child.size)
        return extent.chunk

    async def _read(self, chunk: bytes, caller: Caller) -> tuple[bytes, bytes] | None:
        if found := self._chunks.read_both(chunk):
            return found
        await self._supply.fetch([chunk], priority=caller.call.priority)
        return self._chunks.read_both(chunk)
