"""The descriptors that a command inherits. Those on the main mount would bypass its transaction."""

import fcntl
import os
import select
import stat
from collections.abc import Iterable
from contextlib import suppress

from cluster.commands import Failure, printable
from venus_agent.control.messages.transactions import Redirection

_KEPT_FLAGS = os.O_ACCMODE | os.O_APPEND | os.O_DIRECTORY | os.O_PATH


def take_redirections(mount: bytes, may_rerun: bool) -> tuple[Redirection, ...]:
    """Lets go of each file on the mount, and says how to open it again.

    A rerun also needs its standard input again, if that is a file elsewhere.
    """
    device = os.stat(mount).st_dev
    groups: dict[tuple[bytes, int, int], list[int]] = {}
    for fd in sorted(map(int, os.listdir("/proc/self/fd"))):
        try:
            status, is_inherited = os.fstat(fd), os.get_inheritable(fd)
        except OSError:
            continue  # it was the listing's own
        is_file = stat.S_ISREG(status.st_mode)
        is_ours = status.st_dev == device and (is_file or stat.S_ISDIR(status.st_mode))
        if is_inherited and (is_ours or (fd == 0 and may_rerun and is_file and status.st_nlink)):
            path = os.readlink(b"/proc/self/fd/%d" % fd)
            if not status.st_nlink:
                raise Failure(f"descriptor {fd} is open on {printable(path)}: close it first")
            flags = fcntl.fcntl(fd, fcntl.F_GETFL) & _KEPT_FLAGS
            offset = os.lseek(fd, 0, os.SEEK_CUR) if is_file and not flags & os.O_PATH else 0
            if flags & os.O_ACCMODE != os.O_RDONLY:
                os.fsync(fd)  # the transaction sees only what has been published
            groups.setdefault((path, flags, offset), []).append(fd)
    for fds in groups.values():
        _put(os.open(os.devnull, os.O_RDWR), fds)
    return tuple(Redirection(tuple(fds), *opening) for opening, fds in groups.items())


def reopen(redirections: Iterable[Redirection]) -> None:
    for each in redirections:
        fd = os.open(each.path, each.flags)
        if each.offset:
            os.lseek(fd, each.offset, os.SEEK_SET)
        _put(fd, each.descriptors)


def restore_standard_error(redirections: Iterable[Redirection]) -> None:
    """For a last message, after what the command wrote there."""
    for each in redirections:
        if 2 in each.descriptors:
            with suppress(OSError):
                _put(os.open(each.path, os.O_WRONLY | os.O_APPEND), [2])


class PipedInput:
    """Tells whether a command may have used up input that no rerun can have again."""

    def __init__(self) -> None:
        self._at_start = _poll_input()

    @property
    def was_used(self) -> bool:
        # A pipe that is empty and open both before and after is taken to be merely inherited.
        if self._at_start == select.POLLHUP:
            return False
        return bool(self._at_start or _poll_input())


def _poll_input() -> int:
    try:
        if not stat.S_ISFIFO(os.fstat(0).st_mode):
            return 0
    except OSError:
        return 0
    poll = select.poll()
    poll.register(0, select.POLLIN)
    return sum(events for _, events in poll.poll(0))


def _put(fd: int, targets: Iterable[int]) -> None:
    targets = list(targets)
    for target in targets:
        os.dup2(fd, target)
        os.set_inheritable(target, True)
    if fd not in targets:
        os.close(fd)
