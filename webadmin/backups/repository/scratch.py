"""Tables that may outgrow memory. SQLite spills them to a temporary file that nobody can find."""

import sqlite3
from collections.abc import Iterable, Iterator

from cluster.volume.rows import digest_of, row_hash

_SCAN_ROWS = 256


def scratch_database(schema: str) -> sqlite3.Connection:
    database = sqlite3.connect("")
    database.executescript(f"PRAGMA journal_mode = OFF; PRAGMA cache_size = -32000; {schema}")
    return database


class ScratchRows:
    """Implements `cluster.volume.rows.Rows`."""

    def __init__(self, rows: Iterable[tuple[bytes, bytes]] = ()) -> None:
        self._db = scratch_database("CREATE TABLE rows (key PRIMARY KEY, value) WITHOUT ROWID")
        try:
            self._db.executemany("REPLACE INTO rows VALUES (?, ?)", rows)
        except BaseException:
            self.close()
            raise

    def get(self, key: bytes) -> bytes | None:
        row = self._db.execute("SELECT value FROM rows WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def put(self, key: bytes, value: bytes | None) -> None:
        if value is None:
            self._db.execute("DELETE FROM rows WHERE key = ?", (key,))
        else:
            self._db.execute("REPLACE INTO rows VALUES (?, ?)", (key, value))

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        sql = "SELECT key, value FROM rows WHERE key >= ? AND key < ? ORDER BY key LIMIT ?"
        start, end = max(prefix, after + b"\0"), _successor(prefix)
        while rows := self._db.execute(sql, (start, end, _SCAN_ROWS)).fetchall():
            yield from rows
            start = rows[-1][0] + b"\0"

    def digest(self) -> bytes:
        return digest_of(sum(row_hash(*row) for row in self.scan(b"")))

    def close(self) -> None:
        self._db.close()


class ScratchSet:
    def __init__(self) -> None:
        self._db = scratch_database("CREATE TABLE members (key PRIMARY KEY) WITHOUT ROWID")

    def __contains__(self, key: bytes) -> bool:
        return bool(self._db.execute("SELECT 1 FROM members WHERE key = ?", (key,)).fetchone())

    def add(self, key: bytes) -> bool:
        """Whether it is new."""
        return self._db.execute("INSERT OR IGNORE INTO members VALUES (?)", (key,)).rowcount > 0

    def close(self) -> None:
        self._db.close()


def _successor(prefix: bytes) -> bytes:
    """The first key after all that begin with `prefix`. No key begins with 0xff."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1]) if stem else b"\xff"
