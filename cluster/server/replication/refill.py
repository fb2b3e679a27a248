"""The receiving end of a state transfer.

Only the differences from the donor are fetched, into the `staged` table, so the replica's own state
is intact until the copy is complete. A transfer that is cut begins again by comparing hashes of
pages, and so resumes where it stopped.
"""

from collections.abc import Iterator
from itertools import takewhile

from msgspec import DecodeError

from cluster.protocol import refusals
from cluster.protocol.caching import OfVolume
from cluster.protocol.peers import COPY_CHANGES, COPY_RANGE, CopyRange, Shelf, Summary
from cluster.server.replication.donor import page_check
from cluster.server.replication.supply import Supply
from cluster.server.storage.log import contents_of, decode_logged
from cluster.server.storage.overlay import Images
from cluster.server.storage.replica import Replica
from cluster.server.storage.tables import Row, end_of, layered, page_of
from cluster.volume.objects import Content
from cluster.volume.rows import digest_of, row_hash
from cluster.volume.state import content_held
from rpc2 import Connection, Priority, Refused

_ABSENT, _PRESENT = b"\0", b"\1"


def unstaged(row: Row) -> tuple[Shelf, bytes, bytes | None]:
    key, value = row
    return Shelf(key[0]), key[1:], value[1:] if value[:1] == _PRESENT else None


def contents_in(shelf: Shelf, key: bytes, value: bytes) -> Iterator[tuple[Content, bool]]:
    if shelf is Shelf.ROWS:
        yield content_held(key, value)
    else:
        yield from contents_of(decode_logged(value))


class Download:
    """The replica must be frozen, and its chunks leased."""

    def __init__(
        self, volume: int, replica: Replica, donor: Connection, supply: Supply, page_rows: int
    ) -> None:
        self._volume = volume
        self._replica = replica
        self._donor = donor
        self._supply = supply
        self._page_rows = page_rows
        self._total = 0

    async def run(self) -> Summary:
        """Returns the state to which the staged rows lead."""
        for shelf in Shelf:
            await self._copy(shelf)
        while True:
            changes = await self._donor.call(
                COPY_CHANGES, OfVolume(self._volume), Priority.REINTEGRATION
            )
            for shelf in Shelf:
                rows = {key: value for at, key, value in changes.rows if at is shelf}
                await self._fetch_content(shelf, rows)
                self._count(shelf, {key: self._get(shelf, key) for key in rows}, -1)
                self._count(shelf, rows, +1)
                self._stage(shelf, rows)
            if changes.summary:
                break
        if digest_of(self._total) != changes.summary.digest:
            raise Refused(refusals.DAMAGED, "the donor's rows do not match its digest: scrub it")
        await self._replica.chunks.flush()
        return changes.summary

    async def _copy(self, shelf: Shelf) -> None:
        after, more = b"", True
        while more:
            own, _ = page_of(self._scan(shelf, after), self._page_rows)
            until, check = (own[-1][0], page_check(own)) if own else (b"", b"")
            request = CopyRange(self._volume, shelf, after, until, check)
            copied = await self._donor.call(COPY_RANGE, request, Priority.REINTEGRATION)
            rows: Images = dict(own if copied.same else copied.rows)
            more = copied.more
            last = next(reversed(rows)) if more else end_of(b"")
            # Also for a page that was here already: a chunk may have been lost or collected since.
            await self._fetch_content(shelf, rows)
            self._count(shelf, rows, +1)
            if not copied.same:
                self._drop_others(shelf, after, last, rows)
                self._stage(shelf, rows)
            after = last

    def _drop_others(self, shelf: Shelf, after: bytes, last: bytes, rows: Images) -> None:
        more = True
        while more:
            inside = takewhile(lambda row: row[0] <= last, self._scan(shelf, after))
            own, more = page_of(inside, self._page_rows)
            self._stage(shelf, {key: None for key, _ in own if key not in rows})
            after = own[-1][0] if own else after

    async def _fetch_content(self, shelf: Shelf, rows: Images) -> None:
        # What the donor cannot supply belongs to a row that has changed since, or is lost there
        # too. Scrubbing goes on looking for it.
        held = (
            content
            for key, value in rows.items()
            if value is not None
            for content, _ in contents_in(shelf, key, value)
        )
        try:
            await self._supply.complete(held, self._donor)
        except DecodeError as error:
            raise Refused(
                refusals.DAMAGED, f"the donor is damaged, so scrub it: {error}"
            ) from error

    def _count(self, shelf: Shelf, rows: Images, sign: int) -> None:
        if shelf is Shelf.ROWS:
            self._total += sign * sum(row_hash(key, value) for key, value in rows.items())

    def _stage(self, shelf: Shelf, rows: Images) -> None:
        self._replica.space.require_for_metadata()
        live = self._replica.shelf(shelf)
        self._replica.staged.write(
            (bytes([shelf]) + key, None if live.get(key) == value else _staged_form(value))
            for key, value in rows.items()
        )

    def _get(self, shelf: Shelf, key: bytes) -> bytes | None:
        staged_key = bytes([shelf]) + key
        if (staged := self._replica.staged.get(staged_key)) is None:
            return self._replica.shelf(shelf).get(key)
        return unstaged((staged_key, staged))[2]

    def _scan(self, shelf: Shelf, after: bytes) -> Iterator[Row]:
        prefix = bytes([shelf])
        staged = (unstaged(row)[1:] for row in self._replica.staged.scan(prefix, prefix + after))
        return layered(staged, self._replica.shelf(shelf).scan(after=after))


def _staged_form(value: bytes | None) -> bytes:
    return _ABSENT if value is None else _PRESENT + value
