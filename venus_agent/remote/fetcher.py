"""Fetching content: only the chunks that are missing, as deltas where that pays."""

import asyncio
import errno
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from cluster.content.compression import DamagedChunk
from cluster.content.index import Extent
from cluster.content.parcels import Unpacker, open_piece
from cluster.protocol import refusals
from cluster.protocol.caching import MAX_PAGE_ROWS
from cluster.protocol.transfer import (
    FETCH,
    MAX_CHUNKS_PER_CALL,
    Fetch,
    FileVersion,
    FileWants,
    Want,
)
from cluster.volume.objects import Content
from rpc2 import LinkDown, Priority, Refused
from venus_agent.errors import error
from venus_agent.local import LocalVolume
from venus_agent.remote.attachment import Attachment, Session
from venus_agent.remote.policy import FEW_CHUNKS, Policy
from venus_agent.settings import MIB
from venus_agent.tasks import Tasks

_MAX_CALL_BYTES = 8 * MIB
_MAX_LEVEL = 9
"""A server has many laptops to compress for."""
_ERRNOS = {
    refusals.FORBIDDEN: errno.EACCES,
    refusals.GONE: errno.ESTALE,
    refusals.BEHIND: errno.ETIMEDOUT,
}


class Wanted(NamedTuple):
    version: FileVersion
    start: int = 0
    end: int | None = None


class Fetcher:
    def __init__(
        self, local: LocalVolume, attachment: Attachment, policy: Policy, tasks: Tasks
    ) -> None:
        self.fetched_bytes = 0
        self._local = local
        self._contents = local.cache.contents
        self._attachment = attachment
        self._policy = policy
        self._tasks = tasks
        self._under_way: dict[bytes, asyncio.Task[dict[Wanted, int]]] = {}

    async def fetch(self, wanted: Wanted) -> None:
        """For a program that waits. Returns early if the link is lost: the caller looks again."""
        with suppress(LinkDown):
            if code := (await self.fetch_many([wanted], Priority.FOREGROUND)).get(wanted):
                raise error(code)

    def read_ahead(self, wanted: Wanted) -> None:
        async def quietly() -> None:
            with suppress(OSError):
                await self.fetch(wanted)

        self._tasks.spawn(quietly())

    async def fetch_many(self, files: Sequence[Wanted], priority: Priority) -> dict[Wanted, int]:
        """Gives an errno for each that could not be had. Raises LinkDown."""
        failures: dict[Wanted, int] = {}
        remaining = list(reversed(files))
        while remaining:
            batch, others = self._next_batch(remaining, failures)
            calls = list(dict.fromkeys(others))
            if batch:
                if await self._attachment.attached() is None:
                    raise LinkDown("no server can be reached")
                calls.append(self._start(batch, priority))
            for call in calls:
                failures |= await asyncio.shield(call)
        return failures

    def _next_batch(
        self, remaining: list[Wanted], failures: dict[Wanted, int]
    ) -> tuple[dict[Wanted, list[Extent]], list[asyncio.Task[dict[Wanted, int]]]]:
        """What to ask for, and the calls that already ask. Drops from `remaining` what is done."""
        batch: dict[Wanted, list[Extent]] = {}
        others = []
        asked: set[bytes] = set()
        room_bytes = min(_MAX_CALL_BYTES, self._local.cache.room.limit_bytes // 16)
        unfinished = []
        while (
            remaining
            and room_bytes > 0
            and len(batch) < MAX_PAGE_ROWS
            and len(asked) < MAX_CHUNKS_PER_CALL
        ):
            wanted = remaining.pop()
            if wanted in failures:
                continue
            is_missing = False
            for extent in self._contents.missing(wanted.version.content, wanted.start, wanted.end):
                is_missing = True
                if call := self._under_way.get(extent.chunk):
                    others.append(call)
                elif extent.chunk not in asked:
                    asked.add(extent.chunk)
                    batch.setdefault(wanted, []).append(extent)
                    room_bytes -= _stored_size(extent)
                    if room_bytes <= 0 or len(asked) == MAX_CHUNKS_PER_CALL:
                        break
            if is_missing:
                unfinished.append(wanted)
        remaining += reversed(unfinished)
        return batch, others

    def _start(
        self, batch: dict[Wanted, list[Extent]], priority: Priority
    ) -> asyncio.Task[dict[Wanted, int]]:
        call = self._tasks.spawn(self._ask_each_server(batch, priority))
        if priority is Priority.FOREGROUND:
            # A program must not come to wait behind a call of lower priority.
            chunks = [extent.chunk for extents in batch.values() for extent in extents]
            self._under_way.update(dict.fromkeys(chunks, call))
            call.add_done_callback(lambda _: [self._under_way.pop(chunk, None) for chunk in chunks])
        return call

    async def _ask_each_server(
        self, batch: dict[Wanted, list[Extent]], priority: Priority
    ) -> dict[Wanted, int]:
        size_bytes = sum(_stored_size(extent) for extents in batch.values() for extent in extents)
        try:
            await self._local.cache.room.take_for_fetching(size_bytes)
            failures = await self._ask_in_turn(self._attachment.avsg(), batch, priority)
            if failures and self._attachment.spares_servers:
                async with self._attachment.whole_vsg():
                    lacking = {wanted: batch[wanted] for wanted in failures}
                    others = self._attachment.avsg()[1:]
                    failures = await self._ask_in_turn(others, lacking, priority, failures)
        except LinkDown:
            self._attachment.choose()
            return {}
        except OSError as failure:
            return dict.fromkeys(batch, failure.errno or errno.EIO)
        return failures

    async def _ask_in_turn(
        self,
        sessions: list[Session],
        batch: dict[Wanted, list[Extent]],
        priority: Priority,
        failures: dict[Wanted, int] | None = None,
    ) -> dict[Wanted, int]:
        for session in sessions:
            failures = await self._ask(session, batch, priority, use_deltas=not failures)
            batch = {wanted: batch[wanted] for wanted in failures}
            if not batch:
                break
        return failures or {}

    async def _ask(
        self,
        session: Session,
        batch: dict[Wanted, list[Extent]],
        priority: Priority,
        use_deltas: bool,
    ) -> dict[Wanted, int]:
        level = min(self._policy.receive_level(), _MAX_LEVEL)
        files = tuple(
            self._wants(
                w.version, extents, use_deltas and (level > 0 or len(extents) <= FEW_CHUNKS)
            )
            for w, extents in batch.items()
        )
        awaited = {extent.chunk for extents in batch.values() for extent in extents}
        refused: dict[int, str] = {}
        unpacker = Unpacker()
        try:
            request = Fetch(self._local.id, files, level)
            async with session.connection.stream(FETCH, request, priority) as stream:
                stream.finish()
                async for parcel in stream.receive():
                    for piece in unpacker.pieces(parcel):
                        chunk, packed, size = open_piece(piece, self._contents.chunk)
                        if chunk in awaited:
                            awaited.remove(chunk)
                            self._contents.keep_loosely(chunk, packed, size)
                            self.fetched_bytes += size
                refused = dict(await stream.reply())
        except Refused as refusal:
            if isinstance(judged := session.judge(refusal), LinkDown):
                raise judged from None
            refused = dict.fromkeys(range(len(batch)), refusal.code)
        except DamagedChunk:
            pass  # what did not arrive is asked of the next server, whole
        finally:
            for wanted in batch:
                self._contents.note_fetched(wanted.version.content)
        return {
            wanted: _ERRNOS.get(refused.get(index, ""), errno.EIO)
            for index, (wanted, extents) in enumerate(batch.items())
            if any(extent.chunk in awaited for extent in extents)
        }

    def _wants(self, version: FileVersion, extents: list[Extent], use_deltas: bool) -> FileWants:
        base: Content | None = None
        if use_deltas and (copy := self._local.outdated.of(version.place, version.content)):
            base = copy.object.content if self._contents.is_complete(copy.object.content) else None
        # An edit further up has shifted the chunk, so its middle is a better guide than its start.
        wants = (
            Want(e.depth, e.offset, min(e.offset + e.size // 2, base.size - 1) if base else None)
            for e in extents
        )
        return FileWants(version, tuple(wants), base)


def _stored_size(extent: Extent) -> int:
    return 4096 if extent.depth else extent.size
