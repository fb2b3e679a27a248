"""A database whose loss harms nobody's files, and whose troubles must therefore stop nothing."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cluster.host.database import Database, DatabaseDamaged, FormatError
from cluster.host.disk import Disk


class Disposable:
    """It is made on first use, and afresh after damage. Every failure is an `OSError`."""

    def __init__(self, disk: Disk, name: str, kind: str, version: int, schema: str) -> None:
        self._disk = disk
        self._name = name
        self._format = kind, version, schema
        self._db: Database | None = None

    @property
    def exists(self) -> bool:
        return self._db is not None or self._disk.exists(self._name)

    @contextmanager
    def transaction(self) -> Iterator[Database]:
        try:
            self._db = self._db or Database(self._disk, self._name, *self._format)
            with self._db.transaction():
                yield self._db
        except FormatError as error:
            if isinstance(error, DatabaseDamaged):
                self.close()
                for name in (f"{self._name}-wal", self._name):
                    self._disk.remove(name)
            raise OSError(errno.EIO, str(error)) from error

    def close(self) -> None:
        db, self._db = self._db, None
        if db:
            with suppress(OSError):
                db.close()
