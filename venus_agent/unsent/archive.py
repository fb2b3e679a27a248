"""Writing exported members into a tar file. The command does this, so it may be in the mount."""

import os
import stat
import tarfile
from typing import BinaryIO

from venus_agent.control.messages.unsent import Member, Piece

_TYPES = {
    stat.S_IFREG: tarfile.REGTYPE,
    stat.S_IFDIR: tarfile.DIRTYPE,
    stat.S_IFLNK: tarfile.SYMTYPE,
    stat.S_IFIFO: tarfile.FIFOTYPE,
}


class Archive:
    """Only whole files go in. Sockets and device nodes, which hold nothing, are passed over."""

    def __init__(self, file: BinaryIO) -> None:
        self.members: list[Member] = []
        self.failed: list[Member] = []
        self._file = file
        self._start = 0

    def add(self, item: Member | Piece) -> None:
        if isinstance(item, Piece):
            self._file.write(item.data)
        elif item.problem:
            self._file.seek(self._start)
            self._file.truncate()
            self.members.pop()
            self.failed.append(item)
        elif stat.S_IFMT(item.mode) in _TYPES:
            self._pad_to(tarfile.BLOCKSIZE)
            self._start = self._file.tell()
            self._file.write(_header(item))
            self.members.append(item)

    def finish(self) -> None:
        self._pad_to(tarfile.BLOCKSIZE)
        self._file.write(bytes(2 * tarfile.BLOCKSIZE))
        self._pad_to(tarfile.RECORDSIZE)

    def _pad_to(self, size_bytes: int) -> None:
        self._file.write(bytes(-self._file.tell() % size_bytes))


def _header(member: Member) -> bytes:
    info = tarfile.TarInfo(member.path.decode(errors="surrogateescape"))
    info.type = _TYPES[stat.S_IFMT(member.mode)]
    info.mode = stat.S_IMODE(member.mode)
    info.size = member.size
    info.mtime = member.mtime_ns // 10**9
    info.linkname = member.target.decode(errors="surrogateescape")
    info.uid, info.gid = os.getuid(), os.getgid()
    return info.tobuf(tarfile.GNU_FORMAT, "utf-8", "surrogateescape")
