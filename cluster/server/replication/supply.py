"""Getting chunks from peers."""

from collections.abc import Iterable
from contextlib import suppress

from cluster.content.compression import DamagedChunk
from cluster.content.parcels import Unpacker
from cluster.protocol import refusals
from cluster.protocol.control import READ_CHUNKS, ReadChunks
from cluster.protocol.transfer import MAX_CHUNKS_PER_CALL
from cluster.server.charter import Charter
from cluster.server.replication.peers import Peers
from cluster.server.storage.chunks import Chunks
from cluster.volume.objects import Content
from rpc2 import Connection, LinkDown, Priority, Refused

_SLOW_LINK_BPS = 20e6
_SLOW_LINK_LEVEL = 3


class Supply:
    def __init__(self, charter: Charter, chunks: Chunks, peers: Peers) -> None:
        self._charter = charter
        self._chunks = chunks
        self._peers = peers

    async def complete(
        self, contents: Iterable[Content], first: Connection | None = None
    ) -> list[bytes]:
        """Fetches what the contents lack, and returns the chunks that nobody could supply.

        `first` is asked first and must answer: its failures are raised.
        """
        pending = [content for content in dict.fromkeys(contents) if content.size]
        lost: dict[bytes, None] = {}
        # Each round reveals the chunks beneath the nodes that it fetched.
        while pending:
            wanted: dict[bytes, None] = {}
            deeper = []
            for content in pending:
                absent = [c for c in await self._chunks.absent(content) if c not in lost]
                wanted |= dict.fromkeys(absent)
                if absent and content.depth:
                    deeper.append(content)
            lost |= dict.fromkeys(await self.fetch(list(wanted), first))
            pending = deeper
        return list(lost)

    async def fetch(
        self,
        chunks: list[bytes],
        first: Connection | None = None,
        priority: Priority = Priority.REINTEGRATION,
    ) -> list[bytes]:
        """Returns those that are still absent."""
        if first:
            chunks = await self._fetch_from(first, chunks, priority)
        for name in self._charter.other_members:
            connection = self._peers.connection(name)
            if chunks and connection and not (first and first.peer.name == name):
                with suppress(Refused, LinkDown):
                    chunks = await self._fetch_from(connection, chunks, priority)
        return chunks

    async def _fetch_from(
        self, connection: Connection, chunks: list[bytes], priority: Priority
    ) -> list[bytes]:
        rate_bps = connection.estimates.receive_bps
        level = _SLOW_LINK_LEVEL if rate_bps and rate_bps < _SLOW_LINK_BPS else 0
        absent = []
        for start in range(0, len(chunks), MAX_CHUNKS_PER_CALL):
            asked = chunks[start : start + MAX_CHUNKS_PER_CALL]
            unpacker = Unpacker()
            request = ReadChunks(self._charter.id, b"".join(asked), level)
            async with connection.stream(READ_CHUNKS, request, priority) as stream:
                try:
                    async for parcel in stream.receive():
                        await self._chunks.accept(unpacker.pieces(parcel))
                except DamagedChunk as error:
                    raise Refused(refusals.DAMAGED, str(error)) from error
                await stream.reply()
            absent += self._chunks.store.missing(asked)
        return absent
