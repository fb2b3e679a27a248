"""What an open file shows while another laptop, or another program, changes it."""

import errno
import fcntl
import mmap
import os
import random
import sys
import threading

import pytest

from tests.demo.harness import eventually
from tests.mount.laptop import descriptor, sync

LARGE_BYTES = 6_000_000


def read(fd):
    return os.pread(fd, 2 * LARGE_BYTES, 0)


def forget_pages(fd):
    """Makes the next read come to Venus."""
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


@pytest.mark.parametrize("size", [100, LARGE_BYTES])
def test_a_reader_keeps_its_version_and_the_inode_number_stays(a, b, size):
    old, new = os.urandom(size), os.urandom(size // 2)
    (b / "f").write_bytes(old)
    sync(b, a)
    with descriptor(a / "f") as fd:
        before = os.fstat(fd)
        (b / "f").write_bytes(new)
        sync(b, a)
        assert (a / "f").read_bytes() == new
        assert read(fd) == old
        assert (os.fstat(fd).st_size, os.fstat(fd).st_mtime_ns) == (size, before.st_mtime_ns)
        assert (a / "f").stat().st_ino == os.fstat(fd).st_ino == before.st_ino


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_lock_holds_across_another_laptops_change(a, b, lock):
    (a / "f").write_bytes(b"old")
    sync(a, b)
    rival = f"import fcntl as f; f.{lock.__name__}(open('f', 'r+'), f.LOCK_EX | f.LOCK_NB)"
    with descriptor(a / "f") as fd:
        lock(fd, fcntl.LOCK_SH)
        (b / "f").write_bytes(b"newer")
        sync(b, a)
        assert "BlockingIOError" in a.run(sys.executable, "-Sc", rival, check=False).stderr
        assert a.run("cat", "f").stdout == "old"
        lock(fd, fcntl.LOCK_UN)
        assert ((a / "f").read_bytes(), read(fd)) == (b"newer", b"old")


def test_local_programs_share_a_file_that_is_open_for_writing(a, b):
    (a / "f").write_bytes(b"old")
    sync(a, b)
    with descriptor(a / "f", os.O_RDWR) as fd:
        (b / "f").write_bytes(b"theirs")
        sync(b, a)
        os.pwrite(fd, b"mine", 0)
        assert (a / "f").read_bytes() == b"mine"
        with (a / "f").open("ab") as appender:
            appender.write(b"!")
        assert read(fd) == b"mine!"
    sync(a, b)
    assert (a.tree(), b.tree()) == ({"f": b"mine!"}, {"f": b"theirs"})
    assert list(b.conflicts()) == ["f"]


def test_a_writer_that_wrote_nothing_gives_way_to_the_new_version(a, b):
    (a / "f").write_bytes(b"old")
    sync(a, b)
    with descriptor(a / "f", os.O_RDWR):
        (b / "f").write_bytes(b"theirs")
        sync(b, a)
    sync(a, b)
    assert (a.tree(), a.conflicts()) == ({"f": b"theirs"}, {})


def test_a_shared_mapping_is_seen_here_at_once_and_elsewhere_after_it_ends(a, b):
    (a / "f").write_bytes(bytes(10_000))
    with descriptor(a / "f", os.O_RDWR) as fd:
        mapping = mmap.mmap(fd, 0)
    with mapping:
        mapping[5000:5004] = b"mine"
        other = (
            "import mmap; f = open('f', 'r+'); m = mmap.mmap(f.fileno(), 0); m[:4] = m[5000:5004]"
        )
        a.run(sys.executable, "-Sc", other)
        assert mapping[:4] == b"mine"
        sync(a, b)
        assert (b / "f").read_bytes() == bytes(10_000)
        mapping[-4:] = b"last"
    sync(a, b)
    assert (b / "f").read_bytes() == b"mine".ljust(5000, b"\0") + b"mine".ljust(
        4996, b"\0"
    ) + b"last"


def test_a_save_is_published_whole_at_fsync_or_at_the_last_close(a, b):
    (a / "old").write_bytes(b"before")
    with (
        descriptor(a / "old", os.O_WRONLY | os.O_TRUNC) as old,
        descriptor(a / "new", os.O_WRONLY | os.O_CREAT) as new,
    ):
        for fd in old, new:
            os.write(fd, b"half")
            os.close(os.dup(fd))
        sync(a, b)
        assert (a.tree(), b.tree()) == ({"old": b"half", "new": b"half"}, {"old": b"before"})
        os.fsync(new)
        for fd in old, new:
            os.write(fd, b" and half")
        sync(a, b)
        assert b.tree() == {"old": b"before", "new": b"half"}
    sync(a, b)
    assert b.tree() == {"old": b"half and half", "new": b"half and half"}


@pytest.mark.parametrize("style", ["in place", "renamed over"])
def test_a_reader_elsewhere_never_sees_half_a_save_or_an_error(a, b, style):
    def version(number):
        return bytes([number]) * (50_000 + 7001 * (number % 5))

    def save_all():
        for number in range(1, 41):
            path = a / ("f" if style == "in place" else "f.new")
            with descriptor(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
                os.write(fd, version(number)[:20_000])
                os.write(fd, version(number)[20_000:])
            path.rename(a / "f")
            a.sync()

    (a / "f").write_bytes(version(0))
    sync(a, b)
    saver = threading.Thread(target=save_all)
    saver.start()
    try:
        seen = [0]
        while saver.is_alive():
            data = (b / "f").read_bytes()
            assert data == version(data[0])
            seen.append(data[0])
    finally:
        saver.join()
    assert seen == sorted(seen)
    eventually(lambda: (b / "f").read_bytes() == version(40))


@pytest.mark.parametrize("saved_as", ["f", "f.new"])
def test_a_file_that_changes_faster_than_it_can_be_fetched_still_opens(a, b, saved_as):
    saved, done = set(), threading.Event()

    def save():
        saved.add(data := os.urandom(150_000))
        (a / saved_as).write_bytes(data)
        (a / saved_as).rename(a / "f")
        a.sync()

    def keep_saving():
        while not done.wait(0.05):
            save()

    save()
    b.sync()
    b.link("1M")
    saver = threading.Thread(target=keep_saving)
    saver.start()
    try:
        assert (b / "f").read_bytes() in saved
    finally:
        done.set()
        saver.join()


@pytest.mark.parametrize("remover", ["here", "there"])
def test_a_descriptor_outlives_the_files_last_name(a, b, remover):
    """Scenario M2."""
    (a / "f").write_bytes(b"0123456789")
    sync(a, b)
    with descriptor(a / "f") as reader:
        with descriptor(a / "f", os.O_RDWR) as fd:
            ((a if remover == "here" else b) / "f").unlink()
            sync(b, a)
            forget_pages(fd)
            assert read(fd) == b"0123456789"
            os.pwrite(fd, b"abc", 8)
            os.fchmod(fd, 0o600)
            os.ftruncate(fd, 10)
            os.fsync(fd)
            assert a.tree() == {}
        sync(a, b)
        os.utime(reader, (1, 2))
        forget_pages(reader)
        found = os.fstat(reader)
        assert (found.st_mode, found.st_size, found.st_nlink) == (0o100600, 10, 0)
        assert (read(reader), found.st_mtime) == (b"01234567ab", 2)
    sync(a, b)
    assert (a.tree(), b.tree(), a.conflicts()) == ({}, {}, {})


@pytest.mark.parametrize("remover", ["here", "there"])
def test_a_removed_file_that_had_not_yet_arrived_can_be_read_to_its_end(a, b, remover):
    data = os.urandom(LARGE_BYTES)
    (b / "f").write_bytes(data)
    sync(b, a)
    with descriptor(a / "f") as fd:
        ((a if remover == "here" else b) / "f").unlink()
        sync(b, a)
        assert read(fd) == data


@pytest.mark.parametrize("end", ["close", "kill"])
def test_the_space_of_a_removed_open_file_comes_back(a, end):
    def draft_bytes():
        with os.scandir(a.state / "drafts") as files:
            return sum(size_of(file) for file in files)

    with descriptor(a / "f", os.O_RDWR | os.O_CREAT) as fd:
        (a / "f").unlink()
        os.write(fd, random.randbytes(LARGE_BYTES))
        assert draft_bytes() >= LARGE_BYTES
        if end == "kill":
            a.kill()
    if end == "kill":
        a.start()
    eventually(lambda: draft_bytes() < LARGE_BYTES // 2)
    assert a.tree() == {}


def size_of(file):
    try:
        return file.stat().st_size
    except FileNotFoundError:
        return 0


def test_what_was_written_before_another_laptop_removed_the_file_lives(a, b):
    (a / "f").write_bytes(b"old")
    sync(a, b)
    with descriptor(a / "f", os.O_WRONLY) as fd:
        os.write(fd, b"unsaved")
        (b / "f").unlink()
        sync(b, a)
    sync(a, b)
    assert a.tree() == b.tree() == {"f": b"unsaved"}
    assert b.conflicts()["f"].kind == "remove"


def test_publishing_changes_nothing_that_stat_has_shown(a, b):
    def shown(found):
        return found.st_size, found.st_mtime_ns, found.st_ctime_ns

    before = a.folder.stat()
    for flags in os.O_CREAT, os.O_APPEND:
        with descriptor(a / "f", os.O_WRONLY | flags) as fd:
            assert a.folder.stat().st_mtime_ns > before.st_mtime_ns
            os.write(fd, b"text")
            seen = os.fstat(fd)
        sync(a, b)
        assert shown((b / "f").stat()) == shown(seen)


def test_a_directory_keeps_the_time_given_to_it_while_a_new_file_was_open(a, b):
    with descriptor(a / "f", os.O_WRONLY | os.O_CREAT):
        os.utime(a.folder, (1, 2))
    sync(a, b)
    assert a.folder.stat().st_mtime == b.folder.stat().st_mtime == 2


def test_names_come_back_byte_for_byte_and_limits_are_refused(a, b):
    names = [b"\xff\xfe", b"line\nbreak", b"<script>", b"Case", b"case", b"n" * 255]
    for name in names:
        (a / os.fsdecode(name)).symlink_to(os.fsdecode(name))
    sync(a, b)
    assert b.tree() == {os.fsdecode(name): os.fsdecode(name) for name in names}
    with descriptor(a / "f", os.O_WRONLY | os.O_CREAT) as fd:
        for code, call in [
            (errno.ENAMETOOLONG, (a / ("n" * 256)).touch),
            (errno.EFBIG, lambda: os.ftruncate(fd, (1 << 40) + 1)),
            (errno.EFBIG, lambda: os.pwrite(fd, b"x", 1 << 40)),
            (errno.ENOSPC, lambda: os.setxattr(fd, "user.a", bytes(65536))),
            (errno.EOPNOTSUPP, lambda: os.setxattr(fd, "system.a", b"")),
            (errno.EROFS, (a.folder.parent / ".codetta/conflicts/f").touch),
        ]:
            with pytest.raises(OSError) as refusal:
                call()
            assert refusal.value.errno == code
