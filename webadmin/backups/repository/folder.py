"""A folder of this machine."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from webadmin.backups.repository.errors import BackupError, TargetFull
from webadmin.backups.repository.store import DRAFT_PREFIX


class FolderStore:
    def __init__(self, address: str) -> None:
        self.address = address
        self._top = Path(address)

    def create(self) -> None:
        with self._explained("make"):
            _make(self._top)

    def read(self, name: str, offset: int = 0, size: int | None = None) -> bytes | None:
        path = self._top / name
        with self._explained("read"), suppress(FileNotFoundError), path.open("rb") as file:
            if offset:
                file.seek(offset)
            return file.read(size)
        return None

    def write(self, name: str, data: bytes) -> None:
        path = self._top / name
        draft = path.with_name(DRAFT_PREFIX + secrets.token_hex(8))
        with self._explained("write in"):
            if path.parent != self._top:
                _make(path.parent)
            try:
                with open(
                    os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb"
                ) as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
            _sync(path.parent)

    def sizes(self, folder: str) -> dict[str, int]:
        sizes = {}
        with self._explained("list"), suppress(FileNotFoundError):
            for path in (self._top / folder).iterdir():
                with suppress(FileNotFoundError):  # another job's draft
                    sizes[path.name] = path.stat().st_size
        return sizes

    def delete(self, name: str) -> None:
        with self._explained("delete from"), suppress(FileNotFoundError):
            (self._top / name).unlink()
            _sync((self._top / name).parent)

    def close(self) -> None:
        pass

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise TargetFull(self.address) from None
            cause = (error.strerror or str(error)).lower()
            raise BackupError(f"Cannot {verb} {self.address}: {cause}.") from None


def _make(folder: Path) -> None:
    if not folder.is_dir():
        folder.mkdir(0o700, exist_ok=True)
        _sync(folder.parent)


def _sync(folder: Path) -> None:
    fd = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)
