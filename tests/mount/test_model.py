"""A state machine that makes each call on the mount and on a local directory, and compares."""

import ctypes
import errno
import itertools
import mmap
import os
import random
import stat

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.mount.laptop import beneath, sync, tree

_AT_FDCWD = -100
_libc = ctypes.CDLL(None, use_errno=True)

paths = st.sampled_from(["f", "g", "h", "d", "e", "d/f", "d/e", "e/f", "d/e/f"])
slots = st.integers(0, 7)
offsets = st.sampled_from([0, 1, 4095, 4096, 70_000, 1_200_000])
blobs = st.builds(
    lambda seed, size: random.Random(seed).randbytes(size),
    st.integers(0, 3),
    st.sampled_from([1, 100, 5000, 150_000]),
)
open_flags = st.sampled_from(
    [
        os.O_RDONLY,
        os.O_RDWR,
        os.O_RDWR | os.O_CREAT,
        os.O_RDWR | os.O_CREAT | os.O_EXCL,
        os.O_WRONLY | os.O_CREAT | os.O_TRUNC,
        os.O_WRONLY | os.O_CREAT | os.O_APPEND,
    ]
)
modes = st.sampled_from([0o700, 0o755, 0o1777])
times_ns = st.sampled_from([0, 1_234_567_891, -(10**18), 2 * 10**18])
attribute_names = st.sampled_from(["user.a", "user.b"])


def rename(old, new, flags):
    if _libc.renameat2(_AT_FDCWD, bytes(old), _AT_FDCWD, bytes(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def outcome(call, argument):
    try:
        return call(argument)
    except OSError as error:
        return errno.errorcode[error.errno]


def described(found):
    """A time counts if a rule has set it: the two sides have their own idea of now."""
    is_set = not 10**18 < found.st_mtime_ns < 2 * 10**18
    size = None if stat.S_ISDIR(found.st_mode) else (found.st_size, found.st_nlink)
    return found.st_mode, size, found.st_mtime_ns if is_set else "now"


def attributes(root):
    """With the first name of each inode, which shows what is linked to what."""
    first_names, found = {}, {}
    for path in sorted(beneath(root)):
        name, status = str(path.relative_to(root)), path.lstat()
        keys = [k for k in os.listxattr(path, follow_symlinks=False) if k.startswith("user.")]
        values = {key: os.getxattr(path, key) for key in keys}
        found[name] = described(status), values, first_names.setdefault(status.st_ino, name)
    return found


class Mirror(RuleBasedStateMachine):
    def __init__(self, local, mounted, settle):
        super().__init__()
        self.roots = local, mounted
        self.files = []
        self._settle = settle
        for root in self.roots:
            root.mkdir()

    def on_both(self, call, arguments=None):
        local, mounted = (outcome(call, each) for each in arguments or self.roots)
        assert mounted == local

    def on_file(self, slot, call):
        self.on_both(call, self.files[slot % len(self.files)])

    @initialize()
    def populate(self):
        self.mkdir("d")
        self.save("f", b"first")
        self.save("d/f", b"second")

    @rule(path=paths, flags=open_flags)
    def open(self, path, flags):
        pair = [outcome(lambda root: os.open(root / path, flags, 0o644), r) for r in self.roots]
        if all(isinstance(fd, int) for fd in pair):
            self.files.append(pair)
        else:
            assert pair[1] == pair[0]

    @rule(path=paths, data=blobs)
    def save(self, path, data):
        self.on_both(lambda root: (root / path).write_bytes(data))

    @rule(path=paths)
    def mkdir(self, path):
        self.on_both(lambda root: (root / path).mkdir())

    @rule(path=paths, call=st.sampled_from([os.unlink, os.rmdir]))
    def remove(self, path, call):
        self.on_both(lambda root: call(root / path))

    @rule(old=paths, new=paths, flags=st.integers(0, 2))
    def rename(self, old, new, flags):
        self.on_both(lambda root: rename(root / old, root / new, flags))

    @rule(old=paths, new=paths)
    def link(self, old, new):
        self.on_both(lambda root: os.link(root / old, root / new, follow_symlinks=False))

    @rule(path=paths, to=st.sampled_from(["f", "d", "nowhere"]))
    def symlink(self, path, to):
        self.on_both(lambda root: (root / path).symlink_to(to))

    @rule(path=paths, size=offsets)
    def truncate(self, path, size):
        self.on_both(lambda root: resize(root / path, size))

    @rule(path=paths, mode=modes)
    def chmod(self, path, mode):
        self.on_both(lambda root: (root / path).chmod(mode))

    @rule(path=paths, time_ns=times_ns)
    def utime(self, path, time_ns):
        self.on_both(lambda root: os.utime(root / path, ns=(0, time_ns), follow_symlinks=False))

    @rule(path=paths, name=attribute_names, value=st.binary(max_size=3), flags=st.integers(0, 2))
    def setxattr(self, path, name, value, flags):
        self.on_both(lambda root: os.setxattr(root / path, name, value, flags))

    @rule(path=paths, name=attribute_names)
    def removexattr(self, path, name):
        self.on_both(lambda root: os.removexattr(root / path, name))

    @precondition(lambda self: self.files)
    @rule(slot=slots, offset=offsets, data=blobs)
    def write(self, slot, offset, data):
        self.on_file(slot, lambda fd: os.pwrite(fd, data, offset))

    @precondition(lambda self: self.files)
    @rule(slot=slots, offset=offsets)
    def read_past_the_kernels_cache(self, slot, offset):
        self.on_file(slot, lambda fd: os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED))
        self.on_file(slot, lambda fd: os.pread(fd, 200_000, offset))

    @precondition(lambda self: self.files)
    @rule(slot=slots, size=offsets)
    def ftruncate(self, slot, size):
        self.on_file(slot, lambda fd: resize(fd, size))

    @precondition(lambda self: self.files)
    @rule(slot=slots, mode=modes, time_ns=times_ns)
    def fchmod_and_futimens(self, slot, mode, time_ns):
        self.on_file(slot, lambda fd: os.fchmod(fd, mode))
        self.on_file(slot, lambda fd: os.utime(fd, ns=(0, time_ns)))

    @precondition(lambda self: self.files)
    @rule(slot=slots, data=blobs)
    def write_through_a_mapping(self, slot, data):
        def write(fd):
            found = os.fstat(fd)
            if stat.S_ISREG(found.st_mode) and (size := min(len(data), found.st_size)):
                with mmap.mmap(fd, 0) as mapping:
                    mapping[-size:] = data[:size]

        self.on_file(slot, write)

    @precondition(lambda self: self.files)
    @rule(slot=slots)
    def fsync(self, slot):
        self.on_file(slot, os.fsync)

    @precondition(lambda self: self.files)
    @rule(slot=slots)
    def close(self, slot):
        self.on_both(os.close, self.files.pop(slot % len(self.files)))

    @rule()
    def settle(self):
        self._settle()

    @invariant()
    def attributes_agree(self):
        local, mounted = map(attributes, self.roots)
        assert mounted == local
        for pair in self.files:
            self.on_both(lambda fd: described(os.fstat(fd)), pair)

    def teardown(self):
        while self.files:
            self.close(0)
        self.on_both(tree)


def resize(file, size):
    """POSIX leaves open whether the time changes when the size does not."""
    os.truncate(file, size + 1)
    os.truncate(file, size)


@pytest.mark.parametrize(
    ("link", "examples"),
    [
        ("up", 8),
        ("down", 8),
        pytest.param("up", 300, marks=pytest.mark.soak),
        pytest.param("down", 300, marks=pytest.mark.soak),
    ],
)
def test_the_mount_behaves_as_a_local_directory_does(a, b, tmp_path, link, examples):
    names = map(str, itertools.count())

    def machine():
        name = next(names)
        return Mirror(tmp_path / name, a / name, a.sync if link == "up" else a.status)

    a.link(link)
    limits = settings(
        max_examples=examples,
        stateful_step_count=50,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(machine, settings=limits)
    a.kill()
    a.start()
    a.link("up")
    sync(a, b)
    for laptop in a, b:
        assert laptop.tree() == tree(tmp_path)
        assert files_only(attributes(laptop.folder)) == files_only(attributes(tmp_path))
        assert laptop.conflicts() == {}


def files_only(found):
    """Leaves out the times of directories, which follow the order in which records were sent."""
    return {
        name: ((mode, size, size and time_ns), *rest)
        for name, ((mode, size, time_ns), *rest) in found.items()
    }
