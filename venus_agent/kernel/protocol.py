"""The messages of <linux/fuse.h>. Request layouts skip the header and the fields we do not use."""

from enum import IntEnum, IntFlag
from struct import Struct

MAJOR = 7
OLDEST_MINOR = 31  # Linux 5.4
NEWEST_MINOR = 38

MAX_NAME_BYTES = 255
MAX_WRITE_BYTES = 1024 * 1024
REQUEST_BUFFER_BYTES = MAX_WRITE_BYTES + 4096


class Opcode(IntEnum):
    LOOKUP = 1
    FORGET = 2
    GETATTR = 3
    SETATTR = 4
    READLINK = 5
    SYMLINK = 6
    MKNOD = 8
    MKDIR = 9
    UNLINK = 10
    RMDIR = 11
    RENAME = 12
    LINK = 13
    OPEN = 14
    READ = 15
    WRITE = 16
    STATFS = 17
    RELEASE = 18
    FSYNC = 20
    SETXATTR = 21
    GETXATTR = 22
    LISTXATTR = 23
    REMOVEXATTR = 24
    FLUSH = 25
    INIT = 26
    OPENDIR = 27
    READDIR = 28
    FSYNCDIR = 30
    CREATE = 35
    INTERRUPT = 36
    IOCTL = 39
    POLL = 40
    BATCH_FORGET = 42
    FALLOCATE = 43
    READDIRPLUS = 44
    RENAME2 = 45
    LSEEK = 46
    COPY_FILE_RANGE = 47
    TMPFILE = 51
    STATX = 52


class Feature(IntFlag):
    """What we ask for. Without the lock features the kernel keeps locks itself, and without the
    write-back cache every `write` has reached us by the time it returns."""

    ASYNC_READ = 1 << 0
    ATOMIC_O_TRUNC = 1 << 3
    BIG_WRITES = 1 << 5
    DO_READDIRPLUS = 1 << 13
    READDIRPLUS_AUTO = 1 << 14
    PARALLEL_DIROPS = 1 << 18
    MAX_PAGES = 1 << 22
    CACHE_SYMLINKS = 1 << 23
    # We clear set-id bits, and the kernel stops asking for security.capability at every write.
    HANDLE_KILLPRIV_V2 = 1 << 28


FATTR_MODE = 1 << 0
FATTR_UID = 1 << 1
FATTR_GID = 1 << 2
FATTR_SIZE = 1 << 3
FATTR_ATIME = 1 << 4
FATTR_MTIME = 1 << 5
FATTR_FH = 1 << 6
FATTR_ATIME_NOW = 1 << 7
FATTR_MTIME_NOW = 1 << 8
FATTR_KILL_SUIDGID = 1 << 11
FOPEN_KEEP_CACHE = 1 << 1
FOPEN_NOFLUSH = 1 << 5
OPEN_KILL_SUIDGID = 1 << 0
WRITE_KILL_SUIDGID = 1 << 2
NOTIFY_INVAL_INODE = 2
NOTIFY_INVAL_ENTRY = 3
DEV_IOC_CLONE = 0x8004E500

IN_HEADER_BYTES = 40
IN_HEADER = Struct("=4xIQQ")  # opcode, unique, node
IN_CALLER = Struct("=24xIII")  # uid, gid, pid


def _request(fields: str) -> Struct:
    return Struct(f"={IN_HEADER_BYTES}x{fields}")


NUMBER_IN = _request("Q")  # the handle, count, node or request that a body starts with
INIT_IN = _request("IIII")  # major, minor, readahead, features
BATCH_FORGET_IN = _request("8x")
FORGET_ONE = Struct("=QQ")  # node, count
# valid, handle, size, atime, mtime, their nanoseconds, mode, uid, gid
SETATTR_IN = _request("I4xQQ8xqq8xII4xI4xII")
MKNOD_IN = _request("II8x")  # mode, rdev
MKDIR_IN = _request("I4x")  # mode
RENAME2_IN = _request("QI4x")  # new parent, flags
OPEN_IN = _request("II")  # flags, FUSE's flags
CREATE_IN = _request("II8x")  # flags, mode
READ_IN = _request("QQI")  # handle, offset, size
WRITE_IN = _request("QQII16x")  # handle, offset, size, FUSE's flags
FALLOCATE_IN = _request("QQQI")  # handle, offset, length, mode
XATTR_IN = _request("II")  # size, flags

# inode, size, blocks, three times, their nanoseconds, mode, nlink, uid, gid, rdev, block size
_ATTRIBUTES = "QQQqqqIIIIIIIII4x"

OUT_HEADER = Struct("=IiQ")  # length, negated errno, unique
ENTRY_OUT = Struct(f"=Q8xQQ8x{_ATTRIBUTES}")  # node, seconds for the name and the attributes
ABSENT_OUT = Struct(f"=16xQ{ENTRY_OUT.size - 24}x")  # seconds
ATTR_OUT = Struct(f"=Q8x{_ATTRIBUTES}")  # seconds
OPEN_OUT = Struct("=QI4x")  # handle, FUSE's flags
SIZE_OUT = Struct("=I4x")
STATFS_OUT = Struct("=QQQ16xIII28x")  # blocks, free, available, block size, name limit, block size
# major, minor, readahead, features, background limit and threshold, write size, time grain, pages
INIT_OUT = Struct("=IIIIHHIIH34x")
DIRENT = Struct("=QQII")  # inode, cookie, name length, type
INVAL_INODE = Struct("=Ii8xQq8x")  # length, code, node, first offset or -1 for no pages
INVAL_ENTRY = Struct("=Ii8xQI4x")  # length, code, parent, name length
