"""The boundary between Venus and whatever drives it: the kernel, or the simulator.

Every operation is an ordinary function, so a cache hit costs no task. One that cannot answer yet
raises `Wait` before it has changed anything; the driver awaits it and makes the same call again.
A failure is an `OSError` whose errno goes to the program.
"""

from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

T = TypeVar("T")

ROOT_NODE = 1

RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2


class Wait(Exception):
    """The call must be repeated once `until()` has finished. Cancelling the wait is harmless."""

    def __init__(self, until: Callable[[], Awaitable[object]]) -> None:
        self.until = until


async def patiently(operation: Callable[[], T]) -> T:
    """Repeats an operation until it no longer has to wait."""
    while True:
        try:
            return operation()
        except Wait as wait:
            until = wait.until
        await until()


class Attributes(NamedTuple):
    inode: int
    size: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    mode: int
    nlink: int
    uid: int
    gid: int
    rdev: int


class Entry(NamedTuple):
    """A name's answer. Each one handed out counts as a reference to `node`, until `forget`."""

    node: int
    attributes: Attributes
    cacheable: bool = True


class Listed(NamedTuple):
    """One line of a listing. Passing `cookie` to `readdir` continues after it."""

    name: bytes
    cookie: int
    inode: int
    mode: int


class Opened(NamedTuple):
    handle: int
    keep_pages: bool


class Caller(NamedTuple):
    uid: int
    gid: int
    pid: int


class AttributeChanges(NamedTuple):
    size: int | None = None
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None


class Space(NamedTuple):
    total_bytes: int
    free_bytes: int


class FileSystem(Protocol):
    """Directories have no handles: cookies are stable, so a listing needs no state."""

    def lookup(self, parent: int, name: bytes) -> Entry | None: ...
    def forget(self, node: int, count: int) -> None: ...
    def getattr(self, node: int) -> Attributes: ...
    def setattr(self, node: int, changes: AttributeChanges, handle: int | None) -> Attributes: ...
    def readlink(self, node: int) -> bytes: ...
    def readdir(self, node: int, cookie: int) -> Iterator[Listed]:
        """Starts at cookie 0 and includes `.` and `..`. Raises only before the first item."""

    def make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        caller: Caller,
        rdev: int = 0,
        target: bytes = b"",
    ) -> Entry:
        """mkdir, mknod and symlink; `mode` includes the file type."""

    def create(
        self, parent: int, name: bytes, mode: int, flags: int, caller: Caller
    ) -> tuple[Entry, Opened]: ...
    def link(self, node: int, parent: int, name: bytes) -> Entry: ...
    def unlink(self, parent: int, name: bytes) -> None: ...
    def rmdir(self, parent: int, name: bytes) -> None: ...
    def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int
    ) -> None: ...
    def open(self, node: int, flags: int, caller: Caller) -> Opened:
        """`flags` are open(2)'s, O_TRUNC included. ESTALE asks for a fresh lookup."""

    def read(self, handle: int, offset: int, size: int) -> bytes: ...
    def write(self, handle: int, offset: int, data: bytes | memoryview) -> None:
        """Writes all of `data`, which is valid only during the call."""

    def flush(self, handle: int) -> None: ...
    def fsync(self, handle: int) -> None: ...
    def fsyncdir(self, node: int) -> None: ...
    def confirmation(self, node: int) -> Callable[[], Awaitable[object]] | None:
        """Ask after each sync of a node, and each change to the names in it.

        The call has had its effect, so it succeeds whatever happens. But its program is to be
        answered only when this has finished, or is interrupted.
        """

    def release(self, handle: int) -> None:
        """Never waits and never fails."""

    def getxattr(self, node: int, name: bytes) -> bytes: ...
    def listxattr(self, node: int) -> list[bytes]: ...
    def setxattr(self, node: int, name: bytes, value: bytes, flags: int) -> None: ...
    def removexattr(self, node: int, name: bytes) -> None: ...
    def statfs(self) -> Space: ...


class KernelCache(Protocol):
    """What the driver remembers of earlier answers. It keeps them until told otherwise."""

    def invalidate_entry(self, parent: int, name: bytes) -> None: ...
    def invalidate_node(self, node: int, content: bool) -> None:
        """Drops attributes; with `content`, also pages, a listing or a symlink's target."""

    def is_locked(self, inode: int) -> bool:
        """Whether a program holds, or waits for, a lock on a file with this inode number."""

    async def settle(self) -> None:
        """Returns once earlier invalidations took effect and earlier closes reached `release`."""
