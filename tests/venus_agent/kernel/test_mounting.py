"""Mounts come and go cleanly, however Venus ends. These run as root and as an ordinary user."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.venus_agent.kernel.server import PATIENCE_S, REPOSITORY, wait_until
from tests.venus_agent.kernel.unprivileged import unprivileged, user_folder
from venus_agent.kernel import MountError, missing_fuse, mounting, procfs, unmount_folder


def states(pid):
    """Of a process's threads: D is a sleep that no signal ends, Z is dead."""
    try:
        threads = list(Path(f"/proc/{pid}/task").glob("*/stat"))
        return {thread.read_text().rpartition(")")[2].split()[0] for thread in threads}
    except (FileNotFoundError, ProcessLookupError):
        return set()


def test_a_mount_has_our_type_and_safe_flags(root):
    assert procfs.mounted_on(root) == (root.stat().st_dev, "fuse.codetta")
    flags = os.ST_NOSUID | os.ST_NODEV | os.ST_NOATIME
    assert os.statvfs(root).f_flag & flags == flags
    (root / "file").write_bytes(b"content")
    assert (root / "file").stat().st_uid == os.getuid()


def test_unmounting_fails_waiting_calls_and_does_not_wait_for_open_files(server, root, program):
    server.hold("lookup", b"slow")
    waiter = program("os.stat(path)", root / "slow")
    wait_until(server.held)
    fd = os.open(root, os.O_RDONLY)
    server.session("unmount")
    assert waiter.wait(PATIENCE_S) == errno.ENOTCONN
    assert (procfs.mounted_on(root), server.children()) == (None, [])
    with pytest.raises(OSError) as raised:
        os.statvfs(fd)
    os.close(fd)
    assert raised.value.errno == errno.ENOTCONN


def test_an_unmount_from_outside_ends_the_session_which_then_spares_its_successor(server, serve):
    assert unmount_folder(server.folder)
    server.session("wait_closed")
    assert not unmount_folder(server.folder)
    serve().plant(b"successor")
    server.session("invalidate_node", 1, True)
    server.session("settle")
    server.session("unmount")
    assert os.listdir(server.folder) == ["successor"]


def test_a_live_mount_is_refused_by_any_path(server, serve, tmp_path):
    (tmp_path / "alias").symlink_to(server.folder)
    server.plant(b"first")
    with pytest.raises(MountError, match="already mounted by a running Venus"):
        serve(tmp_path / "alias")
    assert os.listdir(server.folder) == ["first"]


def test_a_paused_venus_keeps_its_mount(server, serve):
    server.process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(MountError, match="not answering"):
            serve()
    finally:
        server.process.send_signal(signal.SIGCONT)
    assert os.listdir(server.folder) == []


def cache_attributes_of(root):
    """The first answer about the root expires at once, and the kernel keeps the second."""
    root.stat()
    root.stat()


def test_a_stale_mount_is_replaced_although_its_attributes_are_cached(server, root, serve):
    cache_attributes_of(root)
    server.kill()
    assert root.is_dir()
    serve().plant(b"second")
    assert os.listdir(root) == ["second"]
    assert unmount_folder(root) and procfs.mounted_on(root) is None


def test_a_kill_fails_the_calls_that_were_waiting(server, root, program):
    server.hold("lookup")
    waiter = program("os.stat(path)", root / "slow")
    wait_until(server.held)
    server.kill()
    assert waiter.wait(PATIENCE_S) == errno.ECONNABORTED


def test_venus_dies_while_an_invalidation_is_stuck_behind_a_call(server, root, program, tmp_path):
    (courier,) = server.children()
    cache_attributes_of(root)
    assert not (root / "name").exists()
    os.mkfifo(tmp_path / "fifo")
    server.begin("freeze_then_invalidate", tmp_path / "fifo", b"name")
    with open(tmp_path / "fifo", "wb"):
        waiter = program("os.stat(path)", root / "unanswered")
        wait_until(lambda: "request_wait" in Path(f"/proc/{waiter.pid}/wchan").read_text())
    wait_until(lambda: "D" in states(courier))
    server.kill()
    assert waiter.wait(PATIENCE_S) == errno.ENOTCONN
    wait_until(lambda: states(courier) <= {"Z"})


def test_a_file_is_not_a_place_to_mount(serve, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(MountError, match="not a folder"):
        serve(tmp_path / "file")


def test_what_is_missing_is_named_with_its_remedy(monkeypatch, tmp_path):
    monkeypatch.setattr(mounting, "_DEVICE", str(tmp_path / "fuse"))
    with pytest.raises(MountError, match="modprobe fuse"):
        mounting.attach(tmp_path / "mount", shared=False)
    (tmp_path / "fuse").touch()
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "install the fuse3 package" in missing_fuse()
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert "may not open" in missing_fuse()


def test_all_of_this_holds_for_an_ordinary_user(serve):
    with user_folder() as folder:
        options = ["-q", "-p", "no:cacheprovider", f"--basetemp={folder}/tests"]
        command = [sys.executable, "-m", "pytest", *options, "-k", "not ordinary_user", __file__]
        environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "CI": "1",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }
        done = subprocess.run(
            unprivileged(command), cwd=REPOSITORY, env=environment, capture_output=True, text=True
        )
    assert done.returncode == 0, done.stdout + done.stderr
