"""Rows out to a backup, and back in after a disaster."""

from msgspec import DecodeError

from cluster.protocol import refusals
from cluster.protocol.caching import MAX_PAGE_ROWS
from cluster.protocol.control import ExportRows, Import, RowPage
from cluster.protocol.peers import Mark, Phase
from cluster.server.charter import Charter
from cluster.server.gate import Caller
from cluster.server.serving.listings import snapshot_named
from cluster.server.settings import Settings
from cluster.server.storage.overlay import Images
from cluster.server.storage.replica import Replica
from cluster.server.storage.tables import page_of
from cluster.server.tasks import Pace
from cluster.volume import keys
from cluster.volume.check import row_faults
from cluster.volume.ids import ROOT
from cluster.volume.rows import digest_of, row_hash
from cluster.volume.snapshots import FROZEN_KINDS
from cluster.volume.state import content_held, decode_entry, decode_object
from rpc2 import Refused


class Backup:
    def __init__(self, charter: Charter, replica: Replica, settings: Settings) -> None:
        self._charter = charter
        self._replica = replica
        self._settings = settings

    def export_rows(self, caller: Caller, request: ExportRows) -> RowPage:
        snapshot = snapshot_named(self._replica.state, request.snapshot)
        scan = self._replica.state.at(snapshot).rows.scan(b"", request.after)
        rows, more = page_of(scan, MAX_PAGE_ROWS)
        return RowPage(tuple(rows), more, snapshot.seal)

    async def import_rows(self, caller: Caller, request: Import) -> None:
        replica = self._replica
        async with replica.reordering:
            if replica.phase is not Phase.BLANK or not self._charter.awaits_restore:
                raise Refused(refusals.FORBIDDEN, f"{self._charter.name} is not awaiting a restore")
            replica.space.require(0)
            try:
                rows = _with_conflict_index(request)
                if request.first:
                    replica.rows.clear()
                with replica.overwriting(rows, {}):
                    replica.staged.clear()
                if request.last:
                    await self._finish()
            except DecodeError as error:
                raise Refused(refusals.INVALID, f"a row is malformed: {error}") from error

    async def _finish(self) -> None:
        replica, state = self._replica, self._replica.state
        if state.object(ROOT) is None:
            raise Refused(refusals.INVALID, "the root directory is missing")
        pace = Pace(self._settings)
        total = used_bytes = 0
        for key, value in replica.rows.scan():
            if fault := next(row_faults(state, key, value), None):
                raise Refused(refusals.INVALID, fault)
            content, is_sure = content_held(key, value)
            if not await replica.chunks.is_complete(content) and is_sure:
                raise Refused(refusals.INCOMPLETE, f"the content of row {key.hex()} is incomplete")
            total += row_hash(key, value)
            used_bytes += decode_object(value).content.size if key[:1] == keys.OBJECT else 0
            await pace.step()
        if used_bytes != state.used_bytes():
            raise Refused(refusals.INVALID, "the files' sizes do not add up: rows are missing")
        await replica.chunks.flush()
        # As an entry that is already trimmed, the import reaches peers by state transfer.
        replica.begin_epoch()
        vector = {replica.source: Mark(count=1, clock=0, trimmed=1)}
        replica.amend(phase=Phase.WHOLE, digest=digest_of(total), vector=vector)


def _with_conflict_index(request: Import) -> Images:
    rows: Images = {}
    for key, value in request.rows:
        if key[:1] not in FROZEN_KINDS or not value:
            raise Refused(refusals.INVALID, f"row {key[:40].hex()} is not one that is exported")
        content_held(key, value)  # raises unless it decodes
        rows[key] = value
        if key[:1] == keys.ENTRY:
            rows[keys.CONFLICT + key[1:]] = b"\1" if decode_entry(value).conflict else None
    return rows
