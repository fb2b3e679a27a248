"""A versioned SQLite file, whose failures of storage are `OSError`s like any other file's."""

import errno
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import apsw

from cluster.host.disk import Disk

Arguments = Sequence[Any] | Mapping[str, Any]

_ERRNOS: dict[type[apsw.Error], int] = {
    apsw.FullError: errno.ENOSPC,
    apsw.IOError: errno.EIO,
    apsw.BusyError: errno.EBUSY,
    apsw.ReadOnlyError: errno.EROFS,
    apsw.CantOpenError: errno.EACCES,
}
_DAMAGE = (apsw.CorruptError, apsw.NotADBError)
_FAILURES: tuple[type[apsw.Error], ...] = (*_ERRNOS, *_DAMAGE)


class FormatError(Exception):
    """A stored file is damaged, or is not one that this release can read."""


class DatabaseDamaged(FormatError):
    """No release can read it."""


class Database:
    """`statements` counts the caller's statements, so that tests can hold costs down."""

    def __init__(self, disk: Disk, name: str, kind: str, version: int, schema: str) -> None:
        self.statements = 0
        self._disk = disk
        self._name = name
        try:
            self._connection = disk.database(name)
        except _FAILURES as error:
            raise _translated(name, error) from error
        self._transaction = _Transaction(self._connection, name)
        self.on_damage = self._transaction.on_damage
        """Each hears of damage as it is met, whoever catches the exception."""
        try:
            self._create_or_check(kind, version, schema)
        except BaseException:
            self._connection.close()
            raise
        self.statements = 0

    def _create_or_check(self, kind: str, version: int, schema: str) -> None:
        tables = {name for (name,) in self.execute("SELECT name FROM sqlite_schema")}
        if not tables:
            with self.transaction():
                self.execute("CREATE TABLE stored_format (kind TEXT, version INTEGER)")
                self.execute("INSERT INTO stored_format VALUES (?, ?)", (kind, version))
                self.execute(schema).fetchall()
            self.sync()
            return
        found = "stored_format" in tables and self.row("SELECT kind, version FROM stored_format")
        if not found:
            raise FormatError(f"{self._name} is not a Codetta {kind} database")
        if found[0] != kind:
            raise FormatError(f"{self._name} is a {found[0]} database, not a {kind} database")
        if found[1] != version:
            age, advice = ("a newer", "upgrade Codetta")
            if found[1] < version:
                age, advice = ("an older", "use the release that wrote it")
            raise FormatError(
                f"{self._name} has {age} format ({found[1]}) than this release reads "
                f"({version}): {advice}"
            )

    def execute(self, sql: str, args: Arguments = ()) -> apsw.Cursor:
        self.statements += 1
        if self._transaction.failure:
            raise self._transaction.failure
        try:
            return self._connection.execute(sql, args)
        except _FAILURES as error:
            raise self._transaction.failed(error) from error

    def executemany(self, sql: str, rows: Iterable[Arguments]) -> None:
        """Runs the statement for all the rows, or for none."""
        self.statements += 1
        with self._transaction:
            try:
                self._connection.executemany(sql, rows).fetchall()
            except _FAILURES as error:
                raise self._transaction.failed(error) from error

    def row(self, sql: str, args: Arguments = ()) -> tuple[Any, ...] | None:
        cursor = self.execute(sql, args)
        try:
            row: tuple[Any, ...] | None = next(cursor, None)
            # Outside a transaction, this is where a statement with RETURNING commits.
            cursor.close()
        except _FAILURES as error:
            raise self._transaction.failed(error) from error
        return row

    def rows(self, sql: str, args: Arguments = ()) -> list[Any]:
        cursor = self.execute(sql, args)
        try:
            return cursor.fetchall()
        except _FAILURES as error:
            raise self._transaction.failed(error) from error

    def value(self, sql: str, args: Arguments = ()) -> Any:
        row = self.row(sql, args)
        return None if row is None else row[0]

    def changes(self) -> int:
        """How many rows the last INSERT, UPDATE or DELETE changed."""
        return self._connection.changes()

    def transaction(self) -> AbstractContextManager[None]:
        """Commits unless the block raises. Blocks nest; none may await."""
        return self._transaction

    @property
    def in_transaction(self) -> bool:
        return self._transaction.depth > 0

    def sync(self) -> None:
        """Makes every commit so far survive a power cut. May be called from any thread."""
        self._disk.sync_database(self._name)

    def close(self) -> None:
        self._connection.close()


class _Transaction:
    """Nested blocks as savepoints.

    When storage fails, SQLite may roll back all of them at once. `failure` then refuses every
    statement until the outermost block ends, or its rest would be committed without its start.
    """

    def __init__(self, connection: apsw.Connection, name: str) -> None:
        self.depth = 0
        self.failure: Exception | None = None
        self.on_damage: list[Callable[[Exception], None]] = []
        self._connection = connection
        self._name = name

    def __enter__(self) -> None:
        if self.failure:
            raise self.failure
        self._run("SAVEPOINT nested" if self.depth else "BEGIN")
        self.depth += 1

    def __exit__(self, raised: type[BaseException] | None, *_: object) -> None:
        self.depth -= 1
        if failure := self.failure:
            if not self.depth:
                self.failure = None
            if raised is None:
                raise failure
        elif raised is None:
            self._commit()
        else:
            self._roll_back()

    def _commit(self) -> None:
        try:
            self._run("RELEASE nested" if self.depth else "COMMIT")
        except BaseException:
            self._roll_back()
            raise

    def _roll_back(self) -> None:
        if self._connection.in_transaction:
            self._run("ROLLBACK TO nested; RELEASE nested" if self.depth else "ROLLBACK")

    def _run(self, sql: str) -> None:
        try:
            self._connection.execute(sql)
        except _FAILURES as error:
            raise self.failed(error) from error

    def failed(self, error: apsw.Error) -> Exception:
        """Takes note of a failure of storage, and returns the exception to raise for it."""
        failure = _translated(self._name, error)
        for listener in self.on_damage if isinstance(failure, DatabaseDamaged) else ():
            listener(failure)
        if not self._connection.in_transaction:
            if self.depth:
                self.failure = failure
            if isinstance(error, apsw.FullError):
                # If a checkpoint fits, the WAL is reused, and deletions that free space can commit.
                with suppress(apsw.Error):
                    self._connection.wal_checkpoint()
        return failure


def _translated(name: str, error: apsw.Error) -> Exception:
    if isinstance(error, _DAMAGE):
        return DatabaseDamaged(f"{name} is damaged: {error}")
    return OSError(_ERRNOS[type(error)], str(error), name)
