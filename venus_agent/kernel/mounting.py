"""Attaching and detaching: directly as root, otherwise through fusermount3. These calls block."""

import ctypes
import errno
import fcntl
import os
import shutil
import socket
import struct
import subprocess
import threading
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

from venus_agent.kernel import procfs
from venus_agent.kernel.protocol import DEV_IOC_CLONE

_DEVICE = "/dev/fuse"
_HELPER = "fusermount3"
_KIND = "fuse.codetta"
_PROBE_TIMEOUT_S = 3
_HELPER_TIMEOUT_S = 20
_MAX_SYMLINKS = 40

_MS_NOSUID, _MS_NODEV, _MS_NOATIME = 2, 4, 1024
_MNT_DETACH, _UMOUNT_NOFOLLOW = 2, 8


class MountError(Exception):
    """Its message is complete, and meant for the user."""


class Attachment(NamedTuple):
    """`clone` is a second opening of the same connection; `device` is the files' `st_dev`."""

    folder: Path
    device: int
    fd: int
    clone: int


def missing_fuse() -> str | None:
    """What this machine lacks for mounting, and how to get it."""
    if not os.path.exists(_DEVICE):
        return (
            f"{_DEVICE} is missing: run `sudo modprobe fuse`, or start the container with "
            f"`--device {_DEVICE} --cap-add SYS_ADMIN`"
        )
    if not os.access(_DEVICE, os.R_OK | os.W_OK):
        return f"you may not open {_DEVICE}: run `sudo chmod 666 {_DEVICE}`, its usual mode"
    if os.geteuid() != 0 and not shutil.which(_HELPER):
        return f"{_HELPER} is missing: install the fuse3 package (`sudo apt install fuse3`)"
    return None


def attach(folder: Path, shared: bool) -> Attachment:
    """Makes the folder if it is missing, and replaces a mount whose Venus has died."""
    if missing := missing_fuse():
        raise MountError(missing)
    folder = _resolved(folder)
    while _is_ours(folder):
        _require_stale(folder)
        _detach(folder)
    options = "default_permissions,allow_other" if shared else "default_permissions"
    try:
        _require_folder(folder)
        fd = (_mount_directly if os.geteuid() == 0 else _mount_with_helper)(folder, options)
        try:
            if (mounted := procfs.mounted_on(folder)) is None:
                raise MountError(f"{folder} was unmounted as soon as it was mounted")
            return Attachment(folder, mounted.device, fd, _clone(fd))
        except BaseException:
            os.close(fd)
            unmount_folder(folder)
            raise
    except OSError as error:
        raise MountError(f"cannot mount on {folder}: {error.strerror}") from error


def detach(attachment: Attachment) -> None:
    """Leaves alone a later mount that has taken the folder."""
    if procfs.mounted_on(attachment.folder) == (attachment.device, _KIND):
        _detach(attachment.folder)


def unmount_folder(folder: Path) -> bool:
    """Lazily removes a Codetta mount, whether live or stale. Returns whether there was one."""
    folder = _resolved(folder)
    if found := _is_ours(folder):
        _detach(folder)
    return found


def _resolved(folder: Path) -> Path:
    """Like `Path.resolve`, without the `stat` of the folder itself, on which a mount could hang."""
    for _ in range(_MAX_SYMLINKS):
        folder = Path(os.path.normpath(Path(os.path.realpath(folder.parent), folder.name)))
        try:
            folder = folder.parent / os.readlink(folder)
        except OSError:
            break
    return folder


def _is_ours(folder: Path) -> bool:
    mounted = procfs.mounted_on(folder)
    return mounted is not None and mounted.kind == _KIND


def _require_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise MountError(f"cannot mount on {folder}: it is not a folder") from None


def _require_stale(folder: Path) -> None:
    """Asks with statfs, since the kernel answers `stat` from its cache even for a dead mount."""
    outcome: Future[int | None] = Future()

    def probe() -> None:
        try:
            os.statvfs(folder)
        except OSError as error:
            outcome.set_result(error.errno)
        else:
            outcome.set_result(None)

    threading.Thread(target=probe, daemon=True).start()
    try:
        if outcome.result(_PROBE_TIMEOUT_S) in (errno.ENOTCONN, errno.ECONNABORTED):
            return
    except TimeoutError:
        raise MountError(
            f"{folder} is already mounted by a Venus that is not answering: resume it or end it"
        ) from None
    raise MountError(f"{folder} is already mounted by a running Venus: run `venus unmount` first")


def _mount_directly(folder: Path, options: str) -> int:
    fd = os.open(_DEVICE, os.O_RDWR)
    options += f",fd={fd},rootmode=40000,user_id={os.getuid()},group_id={os.getgid()}"
    flags = ctypes.c_ulong(_MS_NOSUID | _MS_NODEV | _MS_NOATIME)
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mount(b"codetta", os.fsencode(folder), _KIND.encode(), flags, options.encode()):
        code = ctypes.get_errno()
        os.close(fd)
        advice = " (a container needs `--cap-add SYS_ADMIN`)" if code == errno.EPERM else ""
        raise OSError(code, os.strerror(code) + advice)
    return fd


def _mount_with_helper(folder: Path, options: str) -> int:
    options += ",nosuid,nodev,noatime,fsname=codetta,subtype=codetta"
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            _run_helper(f"mount on {folder}", ["-o", options, "--", str(folder)], theirs.fileno())
        _, fds, _, _ = socket.recv_fds(ours, 1, 1)
    if not fds:
        raise MountError(f"cannot mount on {folder}: {_HELPER} did not hand over the device")
    os.set_inheritable(fds[0], False)
    return fds[0]


def _detach(folder: Path) -> None:
    try:
        if os.geteuid() != 0:
            return _run_helper(f"unmount {folder}", ["-u", "-z", "--", str(folder)])
        libc = ctypes.CDLL(None, use_errno=True)
        if libc.umount2(os.fsencode(folder), _MNT_DETACH | _UMOUNT_NOFOLLOW):
            raise MountError(f"cannot unmount {folder}: {os.strerror(ctypes.get_errno())}")
    except MountError:
        if _is_ours(folder):  # otherwise somebody else got there first
            raise


def _run_helper(purpose: str, arguments: list[str], reply_fd: int | None = None) -> None:
    try:
        done = subprocess.run(
            [_HELPER, *arguments],
            env=None if reply_fd is None else {**os.environ, "_FUSE_COMMFD": str(reply_fd)},
            pass_fds=() if reply_fd is None else (reply_fd,),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_HELPER_TIMEOUT_S,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise MountError(f"cannot {purpose}: {missing_fuse() or error}") from error
    if done.returncode:
        reason = " ".join(done.stderr.decode(errors="replace").split())
        raise MountError(f"cannot {purpose}: {reason.removeprefix(f'{_HELPER}: ')}")


def _clone(fd: int) -> int:
    clone = os.open(_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    try:
        fcntl.ioctl(clone, DEV_IOC_CLONE, struct.pack("=I", fd))
    except OSError:
        os.close(clone)
        raise
    return clone
