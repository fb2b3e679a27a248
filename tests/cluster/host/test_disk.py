"""The real disk and the simulated one keep the same contract."""

import asyncio
import errno
import random
import subprocess
import sys
import threading

import pytest

from cluster.host import Host, LocalDisk
from tests.simulation.disk import SimDisk, sim_host


@pytest.fixture(params=["local", "simulated"])
def disk(request, tmp_path):
    return LocalDisk(tmp_path / "state") if request.param == "local" else SimDisk(random.Random(0))


def content(disk, name):
    return disk.open(name).read(0, 1 << 20) if disk.exists(name) else None


def test_a_file_holds_what_was_written_with_zeros_in_the_gaps(disk):
    file = disk.open("a/b/file", create=True)
    file.write(3, memoryview(b"abcdef"))
    file.truncate(7)
    file.sync()
    assert (file.size(), file.read(1, 100)) == (7, b"\0\0abcd")
    assert disk.open("a/b/file", create=True).size() == 7


def test_a_closed_file_refuses_writes(disk):
    file = disk.open("file", create=True)
    file.close()
    file.close()
    with pytest.raises(OSError) as raised:
        file.write(0, b"late")
    assert raised.value.errno == errno.EBADF


def test_names_are_listed_renamed_and_removed(disk):
    for name in ("d/z", "d/a", "d/sub/x"):
        disk.open(name, create=True).close()
    disk.rename("d/z", "e/z")
    disk.remove("d/never")
    disk.sync_folder("never")
    assert [disk.list(each) for each in ("", "d", "never")] == [["d", "e"], ["a", "sub"], []]
    with pytest.raises(FileNotFoundError):
        disk.open("d/z")


def test_local_state_is_private(tmp_path):
    disk = LocalDisk(tmp_path / "state")
    disk.open("packs/1", create=True).close()
    connection = disk.database("db")
    connection.execute("CREATE TABLE t (x)")
    modes = {path.name: path.stat().st_mode & 0o777 for path in tmp_path.rglob("*")}
    assert modes == {"state": 0o700, "packs": 0o700, "1": 0o600, "db": 0o600, "db-wal": 0o600}
    with pytest.raises(ValueError, match="outside"):
        disk.open("../escape", create=True)


def test_syncing_a_database_keeps_other_processes_locked_out(tmp_path):
    disk = LocalDisk(tmp_path)
    connection = disk.database("db")
    connection.execute("CREATE TABLE t (x)")
    disk.sync_database("db")
    program = "import apsw, sys; apsw.Connection(sys.argv[1]).execute('SELECT * FROM t')"
    other = subprocess.run([sys.executable, "-c", program, tmp_path / "db"], capture_output=True)
    assert b"BusyError" in other.stderr


def test_only_a_real_host_has_threads(tmp_path):
    async def thread_of(host):
        return await host.offload(threading.get_ident)

    rng = random.Random(0)
    assert asyncio.run(thread_of(Host.real(tmp_path))) != threading.get_ident()
    assert asyncio.run(thread_of(sim_host(SimDisk(rng), rng))) == threading.get_ident()


def test_a_power_cut_may_lose_whatever_was_not_synced_even_after_a_kill():
    disk = SimDisk(random.Random(0))
    file = disk.open("d/safe", create=True)
    file.write(0, b"old")
    file.sync()
    disk.sync_folder("d")
    file.write(0, b"new")
    disk.open("d/unnamed", create=True).sync()
    killed = disk.crash(power_cut=False)
    file.write(0, b"the dead process writes on")
    assert content(killed, "d/safe") == b"new"
    outcomes = [killed.crash(power_cut=True) for _ in range(50)]
    assert {content(each, "d/safe") for each in outcomes} == {b"old", b"new"}
    assert {content(each, "d/unnamed") for each in outcomes} == {None, b""}


def test_a_simulated_disk_fills_up_rots_and_is_cloned():
    disk = SimDisk(random.Random(0), capacity_bytes=4)
    with pytest.raises(OSError) as raised:
        disk.open("file", create=True).write(0, b"\0" * 6)
    assert (raised.value.errno, disk.space()) == (errno.ENOSPC, (4, 0))
    clone = disk.clone()
    disk.corrupt("file", 1)
    assert (content(disk, "file"), content(clone, "file")) == (b"\0\xff\0\0", bytes(4))
