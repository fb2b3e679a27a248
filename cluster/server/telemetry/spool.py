"""Laptops' reports, kept until the control plane has them. A power cut may cost the last few."""

from collections import Counter
from collections.abc import Sequence

from cluster.host import Host
from cluster.host.database import Database
from cluster.host.disposable import Disposable
from cluster.protocol.reports import MAX_REPORTS, Spooled
from rpc2 import Identity

MAX_BYTES = 256 * 1024 * 1024
MAX_DEVICE_BYTES = 4 * 1024 * 1024
_PAGE_BYTES = 512 * 1024
_ROW_BYTES = 64
_FORMAT_VERSION = 1
_SCHEMA = """
CREATE TABLE reports (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    device TEXT NOT NULL, user TEXT NOT NULL, made_s REAL NOT NULL, release TEXT NOT NULL,
    body BLOB NOT NULL
);
"""


class Spool:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._file = Disposable(host.disk, "reports.db", "report spool", _FORMAT_VERSION, _SCHEMA)
        self._held: Counter[str] | None = None
        """Bytes by device. None while it may differ from the file."""

    def add(self, device: Identity, release: str, reports: Sequence[tuple[int, bytes]]) -> bool:
        """Takes each with its age. Takes none if the spool, or the device's share, is full."""
        held, self._held = self._held, None
        size_bytes = sum(len(body) + _ROW_BYTES for _, body in reports)
        now_s = self._host.now_ns() / 1e9
        with self._file.transaction() as db:
            held = _sizes(db) if held is None else held
            fits = held[device.name] + size_bytes <= MAX_DEVICE_BYTES
            if fits := fits and held.total() + size_bytes <= MAX_BYTES:
                db.executemany(
                    "INSERT INTO reports VALUES (NULL, ?, ?, ?, ?, ?)",
                    [(device.name, device.user, now_s - age, release, b) for age, b in reports],
                )
                held[device.name] += size_bytes
        self._held = held
        return fits

    def page_after(self, position: int) -> tuple[list[Spooled], int, bool]:
        """Forgets those up to the position. Gives the next, their end, and whether more follow."""
        if not self._file.exists:
            return [], 0, False
        held, self._held = self._held, None
        with self._file.transaction() as db:
            if held is not None:
                held -= _sizes(db, position)
            db.execute("DELETE FROM reports WHERE position <= ?", (position,))
            rows = db.rows("SELECT * FROM reports ORDER BY position LIMIT ?", (MAX_REPORTS + 1,))
        self._held = held
        page, end, room_bytes, now_s = [], 0, _PAGE_BYTES, self._host.now_ns() / 1e9
        for row_position, device, user, made_s, release, body in rows[:MAX_REPORTS]:
            if (room_bytes := room_bytes - len(body)) < 0:
                break
            page.append(Spooled(device, user, max(now_s - made_s, 0), release, body))
            end = row_position
        return page, end, len(page) < len(rows)

    def close(self) -> None:
        self._file.close()


def _sizes(db: Database, through: int = (1 << 63) - 1) -> Counter[str]:
    sql = "SELECT device, sum(length(body) + ?) FROM reports WHERE position <= ? GROUP BY device"
    return Counter(dict(db.rows(sql, (_ROW_BYTES, through))))
