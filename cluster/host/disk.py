"""A state folder. Bytes survive a power cut after `File.sync`, names after `Disk.sync_folder`."""

from __future__ import annotations

import builtins
import os
import posixpath
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import apsw

# Exclusive locking comes first, so that the WAL's index lives in memory and not in a shared file.
DATABASE_SETTINGS = """
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA journal_size_limit = 16777216;
"""


class File(Protocol):
    def read(self, offset: int, size: int) -> bytes:
        """Returns less than `size` only at the end of the file."""

    def write(self, offset: int, data: bytes | memoryview) -> None:
        """Writes all of `data`, or raises having written some of it."""

    def truncate(self, size: int) -> None: ...
    def size(self) -> int: ...
    def sync(self) -> None: ...
    def close(self) -> None: ...


class Disk(Protocol):
    """Names are relative to the state folder, which is itself named by the empty string."""

    def open(self, name: str, create: bool = False) -> File:
        """Never truncates. With `create`, makes the file and its folders if they are missing."""

    def remove(self, name: str) -> None:
        """A missing file is not an error."""

    def rename(self, old: str, new: str) -> None: ...
    def exists(self, name: str) -> bool: ...
    def list(self, folder: str) -> builtins.list[str]:
        """The sorted names within a folder, without its own; none if it is missing."""

    def sync_folder(self, folder: str) -> None: ...
    def space(self) -> tuple[int, int]:
        """Total and free bytes."""

    def database(self, name: str) -> apsw.Connection:
        """A commit survives a kill at once, and a power cut after `sync_database`."""

    def sync_database(self, name: str) -> None:
        """May be called from any thread."""


class LocalFile:
    def __init__(self, fd: int) -> None:
        self._fd = fd

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._fd, size, offset)

    def write(self, offset: int, data: bytes | memoryview) -> None:
        written = os.pwrite(self._fd, data, offset)
        while written < len(data):
            written += os.pwrite(self._fd, memoryview(data)[written:], offset + written)

    def truncate(self, size: int) -> None:
        os.ftruncate(self._fd, size)

    def size(self) -> int:
        return os.fstat(self._fd).st_size

    def sync(self) -> None:
        os.fdatasync(self._fd)

    def close(self) -> None:
        # The number may soon name another file: a late call must fail, and not write there.
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)


class LocalDisk:
    """A real folder, which only its owner can read."""

    def __init__(self, folder: Path) -> None:
        self._root = os.path.abspath(folder)
        _make_folder(self._root)

    def _path(self, name: str) -> str:
        if ".." in name and ".." in name.split("/"):
            raise ValueError(f"{name!r} is outside the state folder")
        return f"{self._root}/{name}"

    def open(self, name: str, create: bool = False) -> File:
        path = self._path(name)
        flags = os.O_RDWR | os.O_CREAT if create else os.O_RDWR
        try:
            return LocalFile(os.open(path, flags, 0o600))
        except FileNotFoundError:
            if not create:
                raise
        _make_folder(os.path.dirname(path))
        return LocalFile(os.open(path, flags, 0o600))

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._path(name))

    def rename(self, old: str, new: str) -> None:
        _make_folder(os.path.dirname(self._path(new)))
        os.rename(self._path(old), self._path(new))

    def exists(self, name: str) -> bool:
        return os.path.exists(self._path(name))

    def list(self, folder: str) -> builtins.list[str]:
        try:
            return sorted(os.listdir(self._path(folder)))
        except FileNotFoundError:
            return []

    def sync_folder(self, folder: str) -> None:
        _sync_if_present(self._path(folder))

    def space(self) -> tuple[int, int]:
        status = os.statvfs(self._root)
        return status.f_blocks * status.f_frsize, status.f_bavail * status.f_frsize

    def database(self, name: str) -> apsw.Connection:
        # SQLite would make the file readable by all. Closing any descriptor of a database drops
        # this process's locks on it, so one that exists is left alone.
        if not self.exists(name):
            self.open(name, create=True).close()
        connection = configured(apsw.Connection(self._path(name)))
        self.sync_folder(posixpath.dirname(name))
        return connection

    def sync_database(self, name: str) -> None:
        # A checkpoint syncs the main file before the WAL is reused or removed, so the WAL holds
        # every commit that is not yet safe. SQLite keeps no lock on it that closing could drop.
        _sync_if_present(self._path(name) + "-wal")


def configured(connection: apsw.Connection) -> apsw.Connection:
    """Applies the settings that `Disk.database` promises, or closes the connection."""
    try:
        connection.execute(DATABASE_SETTINGS).fetchall()
    except BaseException:
        connection.close()
        raise
    return connection


def _make_folder(path: str) -> None:
    if os.path.isdir(path):
        return
    parent = os.path.dirname(path)
    _make_folder(parent)
    os.makedirs(path, 0o700, exist_ok=True)
    _sync_if_present(parent)


def _sync_if_present(path: str) -> None:
    try:
        fd = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return
    try:
        os.fsync(fd)
    finally:
        os.close(fd)
