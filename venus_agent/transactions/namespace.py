"""Mounting over the usual path, for this process and its descendants alone."""

import ctypes
import fcntl
import os
import struct
from typing import NamedTuple

_DEVICE = "/dev/fuse"
_CLONE_NEWNS, _CLONE_NEWUSER = 0x20000, 0x10000000
_MS_NOSUID, _MS_NODEV, _MS_NOATIME, _MS_REC, _MS_SLAVE = 2, 4, 1024, 1 << 14, 1 << 19
_DEV_IOC_CLONE = 0x8004E500
_PR_SET_CHILD_SUBREAPER = 36

FORBIDDEN = (
    "this system forbids user namespaces, which transactions need, so the command was not run."
    " To allow them, as root: `sysctl user.max_user_namespaces=15000`, and where they exist"
    " `sysctl kernel.unprivileged_userns_clone=1` and"
    " `sysctl kernel.apparmor_restrict_unprivileged_userns=0`"
)

_libc = ctypes.CDLL(None, use_errno=True)


class Forbidden(Exception):
    pass


class PrivateMount(NamedTuple):
    device: int
    fd: int
    clone: int


def adopt_orphans() -> None:
    """Lets this process wait for descendants that have left their parents."""
    _check(_libc.prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0))


def mount_privately(folder: bytes, is_shared: bool) -> PrivateMount:
    """The process must have one thread. Root needs no user namespace, and keeps its powers."""
    uid, gid = os.geteuid(), os.getegid()
    try:
        _check(_libc.unshare(_CLONE_NEWNS | (_CLONE_NEWUSER if uid else 0)))
        if uid:
            _write("setgroups", "deny")
            _write("uid_map", f"{uid} {uid} 1")
            _write("gid_map", f"{gid} {gid} 1")
        _check(_libc.mount(None, b"/", None, ctypes.c_ulong(_MS_REC | _MS_SLAVE), None))
    except OSError as error:
        raise Forbidden(f"{FORBIDDEN} ({error.strerror})") from None
    # The kernel takes only a device that was opened in the namespace of the mount.
    fd, clone = os.open(_DEVICE, os.O_RDWR), os.open(_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    options = f"default_permissions,fd={fd},rootmode=40000,user_id={uid},group_id={gid}"
    options += ",allow_other" if is_shared else ""
    flags = ctypes.c_ulong(_MS_NOSUID | _MS_NODEV | _MS_NOATIME)
    _check(_libc.mount(b"codetta", folder, b"fuse.codetta", flags, options.encode()))
    fcntl.ioctl(clone, _DEV_IOC_CLONE, struct.pack("=I", fd))
    return PrivateMount(_newest_device(), fd, clone)


def _newest_device() -> int:
    """A `stat` would wait for Venus, which does not serve the mount yet."""
    with open("/proc/self/mountinfo", "rb") as table:
        ours = [line.split(b" ") for line in table if b" - fuse.codetta " in line]
    return os.makedev(*map(int, ours[-1][2].split(b":")))


def _write(name: str, text: str) -> None:
    with open(f"/proc/self/{name}", "w") as file:
        file.write(text)


def _check(result: int) -> None:
    if result:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
