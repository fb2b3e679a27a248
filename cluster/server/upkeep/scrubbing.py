"""Verifying every chunk and every row of a replica that is in use."""

from collections.abc import Awaitable, Callable, Iterable
from itertools import islice

from msgspec import DecodeError

from cluster.protocol import refusals
from cluster.protocol.control import MAX_FAULTS, ScrubReport
from cluster.server.settings import Settings
from cluster.server.storage.replica import Commit, Replica
from cluster.server.tasks import Pace
from cluster.server.upkeep.collection import held_contents
from cluster.volume import keys
from cluster.volume.check import row_faults
from cluster.volume.ids import ROOT
from cluster.volume.objects import Content
from cluster.volume.rows import digest_of, row_hash
from cluster.volume.state import decode_object
from rpc2 import Refused

Repair = Callable[[Iterable[Content]], Awaitable[list[bytes]]]
"""Fetches what contents lack, and returns the chunks that it could not get."""

_SLICE_BYTES = 4 * 1024 * 1024
_CHUNK_COST_BYTES = 8 * 1024


class Scrub:
    """One pass. Damaged chunks are dropped, so that they are then fetched like absent ones."""

    def __init__(self, replica: Replica, repair: Repair, settings: Settings) -> None:
        self._replica = replica
        self._repair = repair
        self._settings = settings
        self._generation = replica.generation
        self._faults: list[str] = []
        self._cursor = b""
        self._total = self._used_bytes = self._rows = self._chunks = self._repaired = 0
        self._lost: set[bytes] = set()

    async def run(self) -> ScrubReport:
        await self._verify_chunks()
        is_intact = await self._verify_rows()
        try:
            await self._verify_content()
        except DecodeError as error:
            self._report(f"a row or a log entry cannot be read: {error}")
            is_intact = False
        self._require_same_state()
        return ScrubReport(
            self._chunks,
            self._rows,
            self._repaired,
            len(self._lost),
            tuple(self._faults),
            needs_refill=not is_intact,
        )

    async def _verify_chunks(self) -> None:
        chunks, pace, after = self._replica.chunks, Pace(self._settings, _SLICE_BYTES), b""
        while page := chunks.store.chunks(after, self._settings.slice_rows):
            for chunk in page:
                self._chunks += 1
                await pace.step(_CHUNK_COST_BYTES + len(chunks.read(chunk) or b""))
            after = page[-1]

    async def _verify_rows(self) -> bool:
        """Returns whether they match the digest."""
        replica, pace = self._replica, Pace(self._settings)
        replica.listeners.append(self._on_commit)
        try:
            while page := list(islice(replica.rows.scan(after=self._cursor), pace.slice_steps)):
                self._require_same_state()
                for key, value in page:
                    self._verify_row(key, value)
                self._cursor = page[-1][0]
                await pace.pause()
        finally:
            replica.listeners.remove(self._on_commit)
        self._require_same_state()
        if replica.rows.get(keys.object_key(ROOT)) is None:
            self._report("the root directory is missing")
        if self._used_bytes != (counted_bytes := replica.state.used_bytes()):
            self._report(f"files hold {self._used_bytes} bytes, but {counted_bytes} are counted")
        if digest_of(self._total) != replica.header.digest:
            self._report("the rows do not match their digest")
            return False
        return True

    def _verify_row(self, key: bytes, value: bytes) -> None:
        self._rows += 1
        self._count(key, value, +1)
        try:
            for fault in row_faults(self._replica.state, key, value):
                self._report(fault)
        except DecodeError as error:
            self._report(f"row {key.hex()}, or one that it names, cannot be read: {error}")

    async def _verify_content(self) -> None:
        chunks, pace = self._replica.chunks, Pace(self._settings)
        for content, is_sure in held_contents(self._replica):
            if content.size and not await chunks.is_complete(content):
                self._require_same_state()
                count = chunks.accepted
                lost = await self._repair([content])
                self._repaired += chunks.accepted - count
                if is_sure and lost and not self._lost.issuperset(lost):
                    self._lost.update(lost)
                    self._report(f"content {content.root.hex()[:16]} lacks {len(lost)} chunks")
            await pace.step()
        await chunks.flush()

    def _on_commit(self, commit: Commit) -> None:
        for key, after in commit.after.items():
            if key <= self._cursor:
                self._count(key, commit.before[key], -1)
                self._count(key, after, +1)

    def _count(self, key: bytes, value: bytes | None, sign: int) -> None:
        self._total += sign * row_hash(key, value)
        if value and key[:1] == keys.OBJECT:
            try:
                self._used_bytes += sign * decode_object(value).content.size
            except DecodeError:
                self._report(f"object {key[1:].hex()} cannot be read")

    def _report(self, fault: str) -> None:
        if len(self._faults) < MAX_FAULTS:
            self._faults.append(fault)

    def _require_same_state(self) -> None:
        if self._replica.generation != self._generation or not self._replica.is_whole:
            raise Refused(refusals.UNAVAILABLE, "the replica is being refilled")
