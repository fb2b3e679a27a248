"""A tree as a POSIX tar, made as it is sent. Tar has no place for ACLs or sockets."""

import os
import re
import tarfile
from collections.abc import Callable, Iterator

from cluster.volume.ids import Fid
from cluster.volume.objects import Content, Kind, Object
from webadmin.backups.trees.tree import Path, Tree

XATTR_PREFIX = "SCHILY.xattr."

_TYPES = {
    Kind.FILE: tarfile.REGTYPE,
    Kind.DIRECTORY: tarfile.DIRTYPE,
    Kind.MOUNT_POINT: tarfile.DIRTYPE,
    Kind.SYMLINK: tarfile.SYMTYPE,
    Kind.FIFO: tarfile.FIFOTYPE,
    Kind.CHARACTER_DEVICE: tarfile.CHRTYPE,
    Kind.BLOCK_DEVICE: tarfile.BLKTYPE,
}
_UNFIT_FOR_KEYWORD = re.compile("[%=\udc80-\udcff]")


def write_tar(
    tree: Tree, name: bytes, top: Object, read: Callable[[Content], Iterator[bytes]]
) -> Iterator[bytes]:
    first_names: dict[Fid, str] = {}
    waiting: list[tuple[Path, Object]] = [((name,), top)]
    while waiting:
        path, obj = waiting.pop()
        if obj.kind not in _TYPES:
            continue
        info = _describe(_text(b"/".join(path)), obj)
        if (
            len(obj.links) > 1
            and (first := first_names.setdefault(obj.fid, info.name)) != info.name
        ):
            info.type, info.linkname, info.size = tarfile.LNKTYPE, first, 0
        yield info.tobuf(tarfile.PAX_FORMAT, "utf-8")
        if info.size:
            yield from read(obj.content)
            yield bytes(-info.size % tarfile.BLOCKSIZE)
        if obj.kind is Kind.DIRECTORY:
            children = sorted(tree.entries(obj.fid).items(), reverse=True)
            waiting += (((*path, name), child.object) for name, child in children)
    yield bytes(2 * tarfile.BLOCKSIZE)


def _describe(name: str, obj: Object) -> tarfile.TarInfo:
    info = tarfile.TarInfo(name)
    info.type, info.mode, info.size = _TYPES[obj.kind], obj.mode, obj.content.size
    info.uid, info.gid, info.mtime = obj.uid, obj.gid, obj.mtime_ns // 10**9
    info.devmajor, info.devminor = os.major(obj.rdev), os.minor(obj.rdev)
    if obj.kind is Kind.SYMLINK:
        info.linkname = _text(obj.target)
    seconds, fraction = divmod(abs(obj.mtime_ns), 10**9)
    info.pax_headers = {
        "mtime": f"{'-' if obj.mtime_ns < 0 else ''}{seconds}.{fraction:09}",
        **{XATTR_PREFIX + _keyword(key): _text(value) for key, value in obj.xattrs},
    }
    return info


def _keyword(name: bytes) -> str:
    return _UNFIT_FOR_KEYWORD.sub(lambda found: f"%{ord(found[0]) & 0xFF:02X}", _text(name))


def _text(raw: bytes) -> str:
    return raw.decode(errors="surrogateescape")
