"""The giving end of a state transfer.

The replica stays in use. It gives its rows and its log range by range, notes which of those already
given have changed since, and gives them again until the receiver has caught up.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from blake3 import blake3

from cluster.protocol import refusals
from cluster.protocol.peers import CopiedChanges, CopiedRange, CopyRange, Shelf
from cluster.server.charter import Charter
from cluster.server.settings import Settings
from cluster.server.storage.replica import Commit, Replica
from cluster.server.storage.tables import PAGE_BYTES, Row, end_of, page_of
from rpc2 import Connection, Refused


def page_check(rows: Iterable[Row]) -> bytes:
    hashed = blake3()
    for key, value in rows:
        hashed.update(b"%d %d " % (len(key), len(value)) + key + value)
    return hashed.digest(16)


@dataclass
class _Transfer:
    generation: int
    given_until: tuple[Shelf, bytes] = (Shelf.ROWS, b"")
    changed: dict[tuple[Shelf, bytes], None] = field(default_factory=dict)


class Donor:
    def __init__(self, charter: Charter, replica: Replica, settings: Settings) -> None:
        self._charter = charter
        self._replica = replica
        self._settings = settings
        self._transfers: dict[Connection, _Transfer] = {}
        replica.listeners.append(self._on_commit)

    def copy_range(self, connection: Connection, request: CopyRange) -> CopiedRange:
        if (request.shelf, request.after) == (Shelf.ROWS, b"") and self._replica.is_whole:
            self._transfers[connection] = _Transfer(self._replica.generation)
        transfer = self._transfer_on(connection)
        scan = self._replica.shelf(request.shelf).scan(after=request.after)
        rows, more = page_of(scan, self._settings.slice_rows)
        if request.check == page_check(row for row in rows if row[0] <= request.until):
            transfer.given_until = request.shelf, request.until
            return CopiedRange(same=True)
        transfer.given_until = request.shelf, rows[-1][0] if more else end_of(b"")
        return CopiedRange(rows=tuple(rows), more=more)

    def copy_changes(self, connection: Connection) -> CopiedChanges:
        changed = self._transfer_on(connection).changed
        rows = []
        size_bytes = 0
        while changed and size_bytes < 4 * PAGE_BYTES:
            (shelf, key), _ = changed.popitem()
            value = self._replica.shelf(shelf).get(key)
            rows.append((shelf, key, value))
            size_bytes += len(key) + len(value or b"")
        if changed:
            return CopiedChanges(tuple(rows), None)
        del self._transfers[connection]
        return CopiedChanges(tuple(rows), self._replica.summary(self._charter.configuration_number))

    def _transfer_on(self, connection: Connection) -> _Transfer:
        transfer = self._transfers.get(connection)
        if transfer is None or transfer.generation != self._replica.generation:
            raise Refused(refusals.UNAVAILABLE, "the state transfer must begin again")
        return transfer

    def _on_commit(self, commit: Commit) -> None:
        for connection, transfer in list(self._transfers.items()):
            for shelf, keys in (Shelf.ROWS, commit.after), (Shelf.LOG, commit.log):
                given = ((shelf, key) for key in keys if (shelf, key) <= transfer.given_until)
                transfer.changed |= dict.fromkeys(given)
            if not connection.is_open or len(transfer.changed) > self._settings.transfer_changes:
                del self._transfers[connection]
