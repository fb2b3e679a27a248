"""Lost links, killed processes and a stopped admin."""

import errno
import mmap
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.demo.harness import PATIENCE_S, eventually
from tests.mount.laptop import descriptor, sync
from webadmin.demo import mounts, orders


def test_offline_work_survives_a_kill_and_arrives_with_no_command_given(demo, a, b):
    (b / "d").mkdir()
    for name in "edited", "renamed", "removed", "d/kept":
        (b / name).write_text(name)
    (b / "uncached").write_bytes(os.urandom(300_000))
    sync(b, a)
    assert [(a / name).read_text() for name in ("edited", "d/kept")] == ["edited", "d/kept"]
    a.go_offline()
    large = os.urandom(5_000_000)
    with (a / "edited").open("a") as file:
        file.write(" offline")
    (a / "d").rename(a / "e")
    (a / "e/new").write_text("new")
    (a / "renamed").rename(a / "e/renamed")
    (a / "removed").unlink()
    (a / "large").write_bytes(large)
    a.kill()
    a.start()
    expected = {"edited": b"edited offline", "e/kept": b"d/kept", "e/new": b"new", "large": large}
    assert {name: (a / name).read_bytes() for name in expected} == expected
    with pytest.raises(TimeoutError):
        (a / "uncached").read_bytes()
    assert demo.venus_json(a.name, "status")["volumes"][0]["pending_records"] > 0
    a.link("up")
    eventually(lambda: sorted(os.listdir(b.folder)) == ["e", "edited", "large", "uncached"])
    eventually(lambda: (b / "e/renamed").exists() and (b / "e/new").exists())
    eventually(lambda: {name: (b / name).read_bytes() for name in expected} == expected)
    assert (b / "e/renamed").read_text() == "renamed"
    assert b.conflicts() == {}


def test_edits_made_apart_are_listed_and_readable_on_both(demo, a, b):
    (a / "notes.txt").write_text("base")
    sync(a, b)
    a.go_offline()
    for laptop in a, b:
        (laptop / "notes.txt").write_text(laptop.name)
    a.link("up")
    sync(a, b)
    for laptop in a, b:
        listed = demo.venus_json(laptop.name, "conflicts")
        (conflict,) = [each for each in listed if each["path"] == str(laptop / "notes.txt")]
        versions = {each["device"]: Path(each["file"]).read_text() for each in conflict["versions"]}
        assert versions == {"laptop-1": "laptop-1", "laptop-2": "laptop-2"}
        assert (conflict["kind"], Path(conflict["base"]).read_text()) == ("content", "base")
        assert laptop.tree() == {"notes.txt": laptop.name.encode()}
    assert f"{a / 'notes.txt'}: edited in two places" in demo.venus(a.name, "conflicts").stdout


def test_programs_see_no_error_when_their_server_is_killed_in_mid_copy(demo, a, b):
    files = {f"f{number}": os.urandom(400_000) for number in range(30)}
    files["large"] = os.urandom(24_000_000)
    for number, (name, data) in enumerate(files.items()):
        (a / name).write_bytes(data)
        if number == 15:
            demo.kill(a.status().volumes[0].avsg[0])
    sync(a, b)
    with (b / "large").open("rb") as file:
        start = file.read(1_000_000)
        demo.kill(b.status().volumes[0].avsg[0])
        assert start + file.read() == files["large"]
    assert b.tree() == files


def test_with_the_admin_stopped_everything_restarts_and_works(demo, a, b):
    for order in orders.Stop("admin"), orders.Stop("server-1"), orders.Start("server-1"):
        orders.send(demo.folder, order)
    for laptop in a, b:
        laptop.stop()
        laptop.start()
    (a / "f").write_text("no admin")
    sync(a, b)
    assert b.tree() == {"f": b"no admin"}


def test_a_file_caught_in_mid_write_stays_here_and_is_reported_until_it_is_saved(a, b):
    (a / "old").write_text("saved")
    with (
        descriptor(a / "old", os.O_WRONLY | os.O_APPEND) as old,
        descriptor(a / "new", os.O_WRONLY | os.O_CREAT) as new,
    ):
        os.write(old, b", half")
        os.write(new, b"half")
        (a / "closed").write_text("whole")
        a.kill()
    a.start()
    sync(a, b)
    assert a.tree() == {"old": b"saved, half", "new": b"half", "closed": b"whole"}
    assert b.tree() == {"old": b"saved", "closed": b"whole"}
    (notice,) = [notice for notice in a.status().notices if "mid-write" in notice]
    assert all(f"{a.folder.name}/{name}" in notice for name in ("old", "new"))
    with (a / "old").open("a") as file:
        file.write(" and half")
    a.run("touch", "new")
    sync(a, b)
    assert b.tree() == {"old": b"saved, half and half", "new": b"half", "closed": b"whole"}
    assert not any("mid-write" in notice for notice in a.status().notices)


def test_unmounting_keeps_what_was_written_through_a_mapping(a):
    (a / "f").write_bytes(b"before")
    with descriptor(a / "f", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:] = b"mapped"
        a.stop()
    a.start()
    assert (a / "f").read_bytes() == b"mapped"
    (a / "f").unlink()


@contextmanager
def paused(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def connections(pid):
    """The established TCP connections of a process."""
    sockets = {os.path.realpath(fd).rpartition("/")[2] for fd in Path(f"/proc/{pid}/fd").iterdir()}
    table = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return [row for row in table if row[3] == "01" and f"socket:[{row[9]}]" in sockets]


def test_a_paused_venus_catches_up_by_itself_and_descriptors_survive(demo, a, b):
    """Scenario M9."""
    (a / "cached").write_text("old")
    sync(a, b)
    pid = demo.pid(a.name)
    with descriptor(a / "cached") as reader, descriptor(a / "log", os.O_WRONLY | os.O_CREAT) as log:
        os.write(log, b"before")
        assert connections(pid)
        with paused(pid):
            (b / "cached").write_text("changed")
            b.sync()
            eventually(lambda: not connections(pid))  # the servers have given it up
            (b / "added").write_text("added")
            b.sync()
        eventually(lambda: (a / "cached").read_text() == "changed" and (a / "added").exists())
        assert os.read(reader, 100) == b"old"
        os.write(log, b", after")
    eventually(lambda: b.tree().get("log") == b"before, after")


def waits_for_venus(process):
    return "request_wait_answer" in Path(f"/proc/{process.pid}/wchan").read_text()


def test_a_silent_link_costs_one_bounded_wait(demo, a, b):
    """Scenario M8."""
    for name in "large", "other":
        (b / name).write_bytes(os.urandom(12_000_000))
    (a / "hit").write_text("hit")
    sync(b, a)
    opener = "import sys; open(sys.argv[1], 'r+')"
    with descriptor(a / "large") as fd:
        os.read(fd, 4096)
        a.link("blackhole")
        command = [sys.executable, "-Sc", opener, a / "other"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            eventually(lambda: waits_for_venus(process))
            assert (
                a.run("sh", "-c", "ls -l >/dev/null && df . >/dev/null && cat hit").stdout == "hit"
            )
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE_S) == -signal.SIGINT
        assert a.status().volumes[0].avsg, "all that came before Venus gave the link up"
        with pytest.raises(OSError) as failure:
            os.pread(fd, 4096, 11_000_000)
        assert failure.value.errno in (errno.ETIMEDOUT, errno.EIO)
        assert a.status().volumes[0].state == "disconnected"
        with pytest.raises(TimeoutError):
            (a / "other").read_bytes()
        demo.venus(a.name, "unmount")
    assert not mounts.is_mounted(a.folder.parent)
