"""Ordinary calls arrive at the file system, and its answers at the program."""

import ctypes
import errno
import fcntl
import mmap
import os
import random
import stat
import subprocess
import time

import pytest

from tests.venus_agent.kernel.server import wait_until
from tests.venus_agent.kernel.unprivileged import USER_ID
from venus_agent.vfs import RENAME_EXCHANGE, RENAME_NOREPLACE, ROOT_NODE

AT_FDCWD = -100
libc = ctypes.CDLL(None, use_errno=True)


def errno_of(call, *args):
    with pytest.raises(OSError) as raised:
        call(*args)
    return raised.value.errno


def read_uncached(server, path):
    server.session("invalidate_node", path.stat().st_ino, True)
    server.session("settle")
    return path.read_bytes()


def test_a_large_file_is_written_a_mebibyte_at_a_time_and_read_back(server, root):
    data = random.Random(0).randbytes(4 << 20)
    (root / "file").write_bytes(data)
    assert server.requests()["WRITE"] <= 5
    assert read_uncached(server, root / "file") == data


def test_truncating_on_open_is_one_request(server, root):
    (root / "file").write_bytes(b"long content")
    (root / "file").write_bytes(b"short")
    assert read_uncached(server, root / "file") == b"short"
    assert server.requests()["SETATTR"] == 0


def test_every_kind_of_name_is_made_listed_and_removed(root):
    odd = os.fsdecode(b"\xff\n<b>" + b"x" * 250)
    (root / "folder").mkdir(0o750)
    (root / "folder" / odd).touch()
    os.link(root / "folder" / odd, root / "link")
    (root / "symlink").symlink_to(odd)
    os.mkfifo(root / "fifo")
    assert (root / "folder").stat().st_mode == stat.S_IFDIR | 0o750
    assert ((root / "link").stat().st_nlink, os.readlink(root / "symlink")) == (2, odd)
    assert (root / "fifo").is_fifo() and os.listdir(root / "folder") == [odd]
    assert errno_of(os.rmdir, root / "folder") == errno.ENOTEMPTY
    subprocess.run(["rm", "-r", *root.iterdir()], check=True)
    assert os.listdir(root) == []


def test_a_name_over_255_bytes_is_refused(root):
    assert errno_of(os.mkdir, root / ("x" * 256)) == errno.ENAMETOOLONG


def test_rename_takes_its_flags(server, root):
    def rename(old, new, flags):
        failed = libc.renameat2(AT_FDCWD, bytes(root / old), AT_FDCWD, bytes(root / new), flags)
        return ctypes.get_errno() if failed else 0

    a, b = server.plant(b"a"), server.plant(b"b")
    assert rename("a", "b", RENAME_NOREPLACE) == errno.EEXIST
    assert rename("a", "b", RENAME_EXCHANGE) == 0
    (root / "b").rename(root / "c")
    assert {each.name: each.inode() for each in os.scandir(root)} == {"a": b, "c": a}


def test_attributes_are_set_even_before_1970_and_clamped_far_ahead(root):
    path = root / "file"
    path.touch()
    path.chmod(0o600)
    os.truncate(path, 1025)
    os.utime(path, ns=(-1_500_000_001, 10**20))
    found = path.stat()
    assert (found.st_mode, found.st_size, found.st_blocks) == (stat.S_IFREG | 0o600, 1025, 3)
    assert (found.st_atime_ns, found.st_mtime_ns) == (-1_500_000_001, 2**63 - 1)
    before_ns = time.time_ns()
    os.utime(path)
    assert before_ns <= path.stat().st_mtime_ns <= time.time_ns()


def test_user_xattrs_are_kept_and_others_are_unsupported(root):
    os.setxattr(root, "user.big", b"\0v" * 1000)
    assert (os.listxattr(root), os.getxattr(root, "user.big")) == (["user.big"], b"\0v" * 1000)
    assert libc.getxattr(bytes(root), b"user.big", None, 0) == 2000
    assert errno_of(os.setxattr, root, "user.big", b"", os.XATTR_CREATE) == errno.EEXIST
    os.removexattr(root, "user.big")
    assert errno_of(os.getxattr, root, "user.big") == errno.ENODATA
    assert errno_of(os.getxattr, root, "security.label") == errno.EOPNOTSUPP


def test_writes_through_a_shared_mapping_arrive(server, root):
    server.plant(b"file", bytes(8192))
    with open(root / "file", "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    mapping[5000:5005] = b"hello"
    mapping.close()
    assert server.handles_after_settling() == 0
    assert read_uncached(server, root / "file")[5000:5005] == b"hello"


def test_only_plain_fallocate_is_supported_and_it_never_shrinks(root):
    with open(root / "file", "wb") as file:
        assert subprocess.run(["fallocate", "-n", "-l1", file.name], capture_output=True).returncode
        for length in (5000, 10):
            subprocess.run(["fallocate", f"-l{length}", file.name], check=True)
        os.fsync(file.fileno())
    assert (root / "file").stat().st_size == 5000


def test_statfs_reports_the_space(root):
    found = os.statvfs(root)
    assert (found.f_blocks * found.f_frsize, found.f_bavail * found.f_frsize) == (1 << 30, 1 << 20)
    assert found.f_namemax == 255


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_locks_are_seen(server, root, lock):
    locked, other = server.plant(b"locked"), server.plant(b"other")
    with open(root / "locked", "r+b") as file:
        lock(file, fcntl.LOCK_EX)
        assert server.session("is_locked", locked) and not server.session("is_locked", other)
    assert not server.session("is_locked", locked)


def test_every_reference_that_a_long_listing_takes_is_given_back(server, root):
    names = {b"name-%d" % n + b"x" * (n % 40) for n in range(1500)}
    for name in names:
        server.plant(name)
    assert sorted(each.name for each in os.scandir(bytes(root)) if each.stat()) == sorted(names)
    assert server.requests()["READDIRPLUS"] > 1
    for name in names:
        server.session("invalidate_entry", ROOT_NODE, name)
    wait_until(lambda: set(server.references().values()) == {0})


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as a second user")
@pytest.mark.parametrize("change", ["echo >> f", ": > f", "truncate -s1 f", "fallocate -l9 f"])
def test_a_change_by_another_user_clears_set_id_bits(serve, change):
    server = serve(shared=True)
    server.plant(b"f", b"content", stat.S_IFREG | 0o6777)
    subprocess.run(["sh", "-c", change], cwd=server.folder, check=True)
    assert stat.S_IMODE((server.folder / "f").stat().st_mode) == 0o6777
    subprocess.run(["sh", "-c", change], cwd=server.folder, user=USER_ID, check=True)
    assert stat.S_IMODE((server.folder / "f").stat().st_mode) == 0o777


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as a second user")
@pytest.mark.parametrize("shared", [False, True])
def test_other_users_are_admitted_only_to_a_shared_mount_and_modes_hold(serve, shared):
    server = serve(shared=shared)
    server.plant(b"public")
    server.plant(b"private", b"", stat.S_IFREG | 0o600)

    def can_read(name):
        return not subprocess.run(["cat", name], cwd=server.folder, user=USER_ID).returncode

    assert (can_read("public"), can_read("private")) == (shared, False)


def test_chown_clears_set_id_bits(server, root):
    server.plant(b"file", b"", stat.S_IFREG | 0o6755)
    os.chown(root / "file", os.getuid(), -1)
    assert stat.S_IMODE((root / "file").stat().st_mode) == 0o755
