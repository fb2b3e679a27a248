"""Getting records' content to a server: only what it lacks, as deltas where that pays."""

import asyncio
from bisect import bisect_right
from collections.abc import Container, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from cluster.content import index
from cluster.content.compression import DamagedChunk, unpack_verified
from cluster.content.index import Extent
from cluster.content.parcels import MAX_PIECES, Packer
from cluster.host import Host
from cluster.protocol.reintegration import MAX_INLINE_BYTES
from cluster.protocol.transfer import FIND_MISSING, MAX_CHUNKS_PER_CALL, UPLOAD, FindMissing, Upload
from cluster.volume.objects import EMPTY, Content
from cluster.volume.records import Create, Store, TreeRecord, new_content
from rpc2 import Priority, Refused
from venus_agent.local import LocalVolume
from venus_agent.remote.attachment import Session
from venus_agent.remote.policy import FEW_CHUNKS, Policy, bytes_per_second
from venus_agent.settings import KIB, MIB

_NOT_WORTH_ASKING_BYTES = 1 * KIB
_MIN_PARCEL_BYTES = 32 * KIB
_MAX_PARCEL_BYTES = 1 * MIB
_PARCEL_S = 0.025
"""A cut link wastes the parcel that was under way."""
_PARCELS_AHEAD = 8
_THREAD_WORTHY_BYTES = 32 * KIB


class _Candidate(NamedTuple):
    chunk: bytes
    size: int
    base: bytes
    """A chunk of the version before, near the same place."""


class _Loaded(NamedTuple):
    chunk: bytes
    packed: bytes
    base: tuple[bytes, bytes] | None


class Uploader:
    def __init__(self, local: LocalVolume, policy: Policy, host: Host) -> None:
        self.uploaded_bytes = 0
        """How much content of the upload under way needs no more sending."""
        self.whole_bytes = 0
        """All the content that was ever sent with no base for a delta, before compression."""
        self._policy = policy
        self._volume = local.id
        self._contents = local.cache.contents
        self._host = host

    async def upload(
        self, session: Session, records: Sequence[TreeRecord], thorough: bool
    ) -> bytes:
        """Gives a parcel to go with the records, if the content is small enough for that.

        Unless `thorough`, the server is taken to hold the versions that the records replace.
        A chunk that is absent here is passed over: the server then refuses its record.
        """
        level, link_bps = self._policy.send_level(), self._policy.send_bps()
        candidates: dict[bytes, _Candidate] = {}
        for record in records:
            base = EMPTY if thorough else _base_of(record)
            await self._gather(new_content(record), base, level > 0, candidates)
        wanted = list(candidates.values())
        inline_bytes = bytes_per_second(link_bps / 2, MAX_INLINE_BYTES // 2)
        try:
            if thorough or sum(map(_likely_size, wanted)) > min(inline_bytes, 16 * KIB):
                wanted = await self._missing(session, wanted, thorough)
            if not wanted:
                return b""
            size_bytes = sum(each.size for each in wanted)
            small = sum(map(_likely_size, wanted)) <= inline_bytes and len(wanted) <= MAX_PIECES
            packer = Packer(level, size_bytes)
            if small and size_bytes < MAX_INLINE_BYTES - 64 * len(wanted):
                return (await self._parcels(packer, [wanted]))[0]
            await self._stream(session, wanted, packer)
            return b""
        finally:
            self.uploaded_bytes = 0

    async def _gather(
        self, content: Content, base: Content, is_slow: bool, into: dict[bytes, _Candidate]
    ) -> None:
        if not content.size:
            return
        old = await self._extents(base, ())
        known = {extent.chunk: extent.offset for extent in old}
        new = await self._extents(content, known)
        kept = {extent.chunk for extent in new}
        use_deltas = is_slow or len(kept - known.keys()) <= FEW_CHUNKS
        # What the old version had and the new one has not is what the new chunks were made from.
        gone = sorted(
            (e.depth, e.offset, e.chunk) for e in old if use_deltas and e.chunk not in kept
        )
        shift = 0  # of the last part that both versions have
        for extent in new:
            if extent.chunk in known:
                shift = known[extent.chunk] - extent.offset
            else:
                size = 4 * KIB if extent.depth else extent.size
                nearest = _nearest(gone, extent._replace(offset=extent.offset + shift))
                into.setdefault(extent.chunk, _Candidate(extent.chunk, size, nearest))

    async def _extents(self, content: Content, known: Container[bytes]) -> list[Extent]:
        """Does not look beneath the nodes in `known`."""
        walk = index.distinct(
            content, lambda chunk: None if chunk in known else self._contents.chunk(chunk)
        )
        extents: list[Extent] = []
        while len(page := list(islice(walk, 2000))) == 2000:
            extents += page
            await asyncio.sleep(0)
        return extents + page

    async def _missing(
        self, session: Session, wanted: list[_Candidate], thorough: bool
    ) -> list[_Candidate]:
        asked = [each.chunk for each in wanted if thorough or each.size > _NOT_WORTH_ASKING_BYTES]
        present: set[bytes] = set()
        for start in range(0, len(asked), MAX_CHUNKS_PER_CALL):
            chunks = asked[start : start + MAX_CHUNKS_PER_CALL]
            request = FindMissing(self._volume, b"".join(chunks))
            lacks = await session.call(FIND_MISSING, request, Priority.REINTEGRATION)
            present.update(chunk for chunk, lack in zip(chunks, lacks, strict=False) if not lack)
        self.uploaded_bytes = sum(each.size for each in wanted if each.chunk in present)
        return [each for each in wanted if each.chunk not in present]

    async def _stream(self, session: Session, wanted: list[_Candidate], packer: Packer) -> None:
        groups = self._groups(wanted)

        async def pack_more() -> list[tuple[bytes, list[_Candidate]]]:
            more = list(islice(groups, _PARCELS_AHEAD))
            return list(zip(await self._parcels(packer, more), more, strict=True))

        # The next parcels are made while these are sent, so that the link never waits for a thread.
        packing = asyncio.create_task(pack_more())
        try:
            request = Upload(self._volume)
            async with session.connection.stream(UPLOAD, request, Priority.REINTEGRATION) as stream:
                while ready := await packing:
                    packing = asyncio.create_task(pack_more())
                    for parcel, group in ready:
                        await stream.send(parcel)
                        self.uploaded_bytes += sum(each.size for each in group)
                await stream.reply()
        except Refused as refusal:
            raise session.judge(refusal) from None
        finally:
            if not packing.cancel() and not packing.cancelled():
                packing.exception()  # the next attempt meets it again

    def _groups(self, wanted: list[_Candidate]) -> Iterator[list[_Candidate]]:
        """Their size follows the estimate, which the upload itself may correct."""
        group: list[_Candidate] = []
        room_bytes = 0
        for each in wanted:
            if not group:
                room_bytes = min(int(self._policy.send_bps() / 8 * _PARCEL_S), _MAX_PARCEL_BYTES)
                room_bytes = max(room_bytes, _MIN_PARCEL_BYTES)
            group.append(each)
            room_bytes -= each.size
            if room_bytes <= 0 or len(group) == MAX_PIECES or each is wanted[-1]:
                yield group
                group = []

    async def _parcels(self, packer: Packer, groups: list[list[_Candidate]]) -> list[bytes]:
        damaged: list[tuple[bytes, DamagedChunk]] = []
        loaded = [list(self._load(group)) for group in groups]

        def work() -> list[bytes]:
            return [_pack(packer, each, damaged) for each in loaded]

        size_bytes = sum(each.size for group in groups for each in group)
        is_long = size_bytes > _THREAD_WORTHY_BYTES or (packer.is_slow and size_bytes)
        parcels = await self._host.offload(work) if is_long else work()
        for chunk, damage in damaged:
            self._contents.drop_damaged(chunk, damage)
        return parcels

    def _load(self, group: list[_Candidate]) -> Iterator[_Loaded]:
        for each in group:
            if (packed := self._contents.packed(each.chunk)) is not None:
                base = self._contents.chunk(each.base) if each.base else None
                self.whole_bytes += 0 if base else each.size
                yield _Loaded(each.chunk, packed, (each.base, base) if base else None)


def _pack(
    packer: Packer, loaded: list[_Loaded], damaged: list[tuple[bytes, DamagedChunk]]
) -> bytes:
    pieces = []
    for each in loaded:
        try:
            unpack_verified(each.chunk, each.packed)
        except DamagedChunk as damage:
            damaged.append((each.chunk, damage))
        else:
            pieces.append(packer.piece(*each))
    return packer.parcel(pieces)


def _base_of(record: TreeRecord) -> Content:
    seen = (
        record.seen
        if isinstance(record, Store)
        else record.replaces
        if isinstance(record, Create)
        else None
    )
    return (seen and seen.content) or EMPTY


def _nearest(gone: list[tuple[int, int, bytes]], extent: Extent) -> bytes:
    after = bisect_right(gone, (extent.depth, extent.offset + extent.size // 2))
    near = [each for each in gone[max(after - 1, 0) : after + 1] if each[0] == extent.depth]
    return near[0][2] if near else b""


def _likely_size(candidate: _Candidate) -> int:
    return candidate.size // 64 if candidate.base else candidate.size
