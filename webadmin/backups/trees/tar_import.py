"""A tar as a tree. No path is ever opened and no link followed, so nothing can lead outside it."""

import bz2
import gzip
import io
import lzma
import os
import secrets
import tarfile
import time
import zlib
from collections.abc import Callable
from decimal import Decimal
from typing import IO, Any, Self, cast
from urllib.parse import unquote_to_bytes

from msgspec.structs import replace

from cluster.commands import printable
from cluster.volume import limits
from cluster.volume.ids import NO_VERSION, ROOT, WRITER_BYTES, Fid, Writer
from cluster.volume.objects import EMPTY, Author, Content, Entry, Kind, Object, Place
from cluster.volume.records import Create
from cluster.volume.rows import Rows
from cluster.volume.state import State
from webadmin.backups.repository.errors import BackupError
from webadmin.backups.trees.tar_export import XATTR_PREFIX
from webadmin.backups.trees.tree import Path, Tree

MAX_PATH_BYTES = 4095
MAX_HEADER_BYTES = 1024 * 1024

_KINDS = {
    **dict.fromkeys(tarfile.REGULAR_TYPES, Kind.FILE),
    tarfile.DIRTYPE: Kind.DIRECTORY,
    tarfile.SYMTYPE: Kind.SYMLINK,
    tarfile.FIFOTYPE: Kind.FIFO,
    tarfile.CHRTYPE: Kind.CHARACTER_DEVICE,
    tarfile.BLKTYPE: Kind.BLOCK_DEVICE,
}
_EXTENSIONS = (b"x", b"X", b"g", b"L", b"K")
_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}


class _BadMember(Exception):
    pass


class _Header(tarfile.TarInfo):
    """tarfile takes a damaged header, or a cut between members, for the archive's end."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if str(error) == "end of file header":
                raise
            raise tarfile.ReadError(str(error)) from None

    def _proc_member(self, archive: tarfile.TarFile) -> Self:
        if self.size < 0 or (self.type in _EXTENSIONS and self.size > MAX_HEADER_BYTES):
            raise tarfile.ReadError("a header has an impossible size")
        return cast(Self, super()._proc_member(archive))  # type: ignore[misc]


class TarReader:
    """Puts the archive's members beneath `top`. `keep` turns a file's bytes into content."""

    def __init__(self, rows: Rows, top: Path, keep: Callable[[IO[bytes], int], Content]) -> None:
        self.tree = Tree(State(rows), has_acls=False)
        self.members = 0
        self._state = self.tree.state
        self._top = top
        self._keep = keep
        self._writer = Writer(secrets.token_bytes(WRITER_BYTES))
        self._state.found(())
        self.tree.implied.add(ROOT)
        try:
            self._directory(top)
        except (_BadMember, limits.InvalidRecord) as error:
            raise BackupError(f"Nothing can be imported to that path: {error}.") from None

    def read(self, source: io.BufferedReader, refuse: Callable[[str], None]) -> None:
        """`refuse` hears of each member that is left out, and why."""
        start = source.peek(6)
        opener = next((o for magic, o in _COMPRESSIONS.items() if start.startswith(magic)), None)
        plain = opener(source) if opener else source
        try:
            with tarfile.open(fileobj=plain, mode="r|", tarinfo=_Header, encoding="utf-8") as tar:
                while member := tar.next():
                    tar.members.clear()  # type: ignore[attr-defined]
                    try:
                        self._add(member, tar)
                        self.members += 1
                    except (_BadMember, limits.InvalidRecord) as error:
                        refuse(f"{printable(member.name[:300])}: {error}.")
            while plain.read(MAX_HEADER_BYTES):  # a compressor's checksum comes last
                pass
        except (tarfile.TarError, EOFError, OSError, ValueError, zlib.error, lzma.LZMAError) as e:
            raise BackupError(
                f"The file is not a whole tar ({e}), so nothing was imported. It may be plain, "
                "or compressed by gzip, bzip2 or xz."
            ) from None

    def _add(self, member: tarfile.TarInfo, tar: tarfile.TarFile) -> None:
        path = self._path(member.name)
        if path == self._top:
            if not member.isdir():
                raise _BadMember("it has no name")
            return
        obj = self._linked(member.linkname) if member.islnk() else self._describe(member)
        place = Place(self._directory(path[:-1]), path[-1])
        _check(obj, place)
        if old := self._at(place):
            if (old.kind is Kind.DIRECTORY) != (obj.kind is Kind.DIRECTORY):
                raise _BadMember("the archive has a directory and a file of this name")
            if old.kind is Kind.DIRECTORY:
                obj = replace(obj, fid=old.fid)
                self.tree.implied.discard(old.fid)
            elif old.fid == obj.fid:
                return
        if member.isreg():
            data = tar.extractfile(member)
            assert data is not None
            obj = replace(obj, content=self._keep(data, member.size))
        self._enter(obj, place)

    def _path(self, name: str) -> Path:
        raw = _raw(name)
        if raw.startswith(b"/"):
            raise _BadMember("its name is absolute")
        names = tuple(part for part in raw.split(b"/") if part not in (b"", b"."))
        if b".." in names:
            raise _BadMember("its name leads upward by '..'")
        if len(raw) > MAX_PATH_BYTES:
            raise _BadMember(f"its path exceeds {MAX_PATH_BYTES} bytes")
        for part in names:
            limits.check_name(part)
        return self._top + names

    def _linked(self, name: str) -> Object:
        try:
            path = self._path(name)
        except _BadMember:
            raise _BadMember("it is a hard link to something outside the archive") from None
        obj: Object | None = self.tree.get(ROOT)
        for part in path:
            obj = obj and self._at(Place(obj.fid, part))
        if obj is None or obj.kind is Kind.DIRECTORY:
            raise _BadMember("it is a hard link to no earlier file of the archive")
        if len(obj.links) >= limits.MAX_LINKS:
            raise _BadMember(f"a file has at most {limits.MAX_LINKS} names")
        return obj

    def _describe(self, member: tarfile.TarInfo) -> Object:
        if (kind := _KINDS.get(member.type)) is None:
            raise _BadMember(f"it is of the unknown type {member.type!r}")
        if member.size > limits.MAX_FILE_BYTES:
            raise _BadMember(f"it exceeds {limits.MAX_FILE_BYTES} bytes")
        if member.issym() and not member.linkname:
            raise _BadMember("it is a link to nothing")
        try:
            mtime_ns = int(Decimal(member.pax_headers.get("mtime") or member.mtime).scaleb(9))
            rdev = os.makedev(member.devmajor, member.devminor) if member.isdev() else 0
        except (ArithmeticError, ValueError):
            raise _BadMember("its time or device number is out of range") from None
        xattrs = (
            (unquote_to_bytes(_raw(key.removeprefix(XATTR_PREFIX))), _raw(value))
            for key, value in member.pax_headers.items()
            if key.startswith(f"{XATTR_PREFIX}user.")
        )
        return replace(
            self._blank(kind, member.mode & 0o7777, mtime_ns),
            uid=member.uid,
            gid=member.gid,
            target=_raw(member.linkname) if member.issym() else b"",
            rdev=rdev,
            xattrs=tuple(sorted(dict(xattrs).items())),
        )

    def _directory(self, path: Path) -> Fid:
        fid = ROOT
        for name in path:
            place = Place(fid, name)
            if (obj := self._at(place)) is None:
                obj = self._blank(Kind.DIRECTORY, 0o755, time.time_ns())
                _check(obj, place)
                self._enter(obj, place)
                self.tree.implied.add(obj.fid)
            elif obj.kind is not Kind.DIRECTORY:
                raise _BadMember(f"its path leads through {printable(name)}, a link or a file")
            fid = obj.fid
        return fid

    def _blank(self, kind: Kind, mode: int, time_ns: int) -> Object:
        times = time_ns, time_ns, time_ns
        return Object(self._writer.fid(), kind, mode, 0, 0, *times, Author(), NO_VERSION)

    def _at(self, place: Place) -> Object | None:
        entry = self._state.entry(place)
        return self._state.object(entry.fid) if entry else None

    def _enter(self, obj: Object, place: Place) -> None:
        self._state.put_object(replace(obj, links=(*obj.links, place)))
        self._state.put_entry(place, Entry(obj.fid, NO_VERSION))


def _check(obj: Object, place: Place) -> None:
    """As the server will."""
    identity = place, obj.fid, obj.kind, obj.mode, obj.uid, obj.gid
    record = Create(
        Writer(bytes(WRITER_BYTES)).store_id(),
        obj.mtime_ns,
        *identity,
        EMPTY,
        target=obj.target,
        rdev=obj.rdev,
        xattrs=obj.xattrs,
    )
    limits.check_record(record)


def _raw(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
