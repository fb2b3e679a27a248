"""Ordered maps of bytes in a replica's database."""

from collections.abc import Callable, Iterable, Iterator

from cluster.host.database import Database

Row = tuple[bytes, bytes]

PAGE_BYTES = 1024 * 1024
_FIRST_FETCH_ROWS = 2
_MAX_FETCH_ROWS = 256


def schema_of(name: str) -> str:
    return f"CREATE TABLE {name} (key BLOB PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;"


class Table:
    """`fetch_rows` bounds how many rows a scan holds in memory."""

    def __init__(self, db: Database, name: str, fetch_rows: int = _MAX_FETCH_ROWS) -> None:
        self._db = db
        self._name = name
        self._fetch_rows = fetch_rows
        self._get = f"SELECT value FROM {name} WHERE key = ?"
        self._scan = (
            f"SELECT key, value FROM {name} WHERE key >= ? AND key < ? ORDER BY key LIMIT ?"
        )

    def get(self, key: bytes) -> bytes | None:
        found: list[tuple[bytes]] = self._db.execute(self._get, (key,)).fetchall()  # type: ignore[assignment]
        return found[0][0] if found else None

    def scan(self, prefix: bytes = b"", after: bytes = b"") -> Iterator[Row]:
        """Keeps no cursor open, so the caller may wait between rows, which may then be stale."""
        start, end = max(prefix, after + b"\0"), end_of(prefix)
        limit = _FIRST_FETCH_ROWS
        while True:
            rows: list[Row] = list(self._db.execute(self._scan, (start, end, limit)))
            yield from rows
            if len(rows) < limit:
                return
            start, limit = rows[-1][0] + b"\0", min(4 * limit, self._fetch_rows)

    def write(self, rows: Iterable[tuple[bytes, bytes | None]]) -> None:
        """None deletes a row. Each key may come once."""
        kept, gone = [], []
        for key, value in rows:
            if value is None:
                gone.append((key,))
            else:
                kept.append((key, value))
        if kept:
            self._db.executemany(f"INSERT OR REPLACE INTO {self._name} VALUES (?, ?)", kept)
        if gone:
            self._db.executemany(f"DELETE FROM {self._name} WHERE key = ?", gone)

    def count(self, prefix: bytes = b"") -> int:
        sql = f"SELECT count(*) FROM {self._name} WHERE key >= ? AND key < ?"
        return int(self._db.value(sql, (prefix, end_of(prefix))))

    def clear(self) -> None:
        self._db.execute(f"DELETE FROM {self._name}")


class StoredRows:
    """A table as the model's `Rows`. Changes go through an overlay."""

    def __init__(self, table: Table, digest: Callable[[], bytes]) -> None:
        self._table = table
        self._digest = digest

    def get(self, key: bytes) -> bytes | None:
        return self._table.get(key)

    def put(self, key: bytes, value: bytes | None) -> None:
        raise TypeError("a replica changes only by log entries")

    def scan(self, prefix: bytes, after: bytes = b"") -> Iterator[Row]:
        return self._table.scan(prefix, after)

    def digest(self) -> bytes:
        return self._digest()


def end_of(prefix: bytes) -> bytes:
    """Sorts after every key with this prefix. No key starts with 0xFF."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1]) if stem else b"\xff"


def page_of(rows: Iterator[Row], limit: int) -> tuple[list[Row], bool]:
    """The first rows, bounded in number and in bytes, and whether more follow."""
    page: list[Row] = []
    size_bytes = 0
    for row in rows:
        if len(page) >= limit or size_bytes >= PAGE_BYTES:
            return page, True
        page.append(row)
        size_bytes += len(row[0]) + len(row[1])
    return page, False


def layered(upper: Iterator[tuple[bytes, bytes | None]], lower: Iterator[Row]) -> Iterator[Row]:
    """Merges two scans. The upper one wins, and hides a row with None."""
    below = next(lower, None)
    for key, value in upper:
        while below is not None and below[0] <= key:
            if below[0] < key:
                yield below
            below = next(lower, None)
        if value is not None:
            yield key, value
    if below is not None:
        yield below
        yield from lower
