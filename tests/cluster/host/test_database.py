import errno
import random

import pytest

from cluster.host import LocalDisk
from cluster.host.database import Database, FormatError
from tests.simulation.disk import SimDisk


def opened(disk, kind="cache", version=2):
    return Database(disk, "state.db", kind, version, "CREATE TABLE t (n, padding);")


def numbers(db):
    return [n for (n,) in db.execute("SELECT n FROM t ORDER BY n")]


def add(db, n, padding_bytes=0):
    db.execute("INSERT INTO t VALUES (?, ?)", (n, bytes(padding_bytes)))


@pytest.fixture(params=["local", "simulated"])
def disk(request, tmp_path):
    return LocalDisk(tmp_path) if request.param == "local" else SimDisk(random.Random(0))


def test_rows_are_there_after_reopening(disk):
    db = opened(disk)
    db.executemany("INSERT INTO t VALUES (?, 'x')", [(1,), (2,)])
    assert db.value("INSERT INTO t VALUES (3, 'x') RETURNING n") == 3
    db.close()
    db = opened(disk)
    assert db.row("SELECT * FROM t ORDER BY n DESC") == (3, "x")
    assert db.value("SELECT n FROM t WHERE n = ?", (4,)) is None
    assert db.statements == 2


@pytest.mark.parametrize(
    ("kind", "version", "message"),
    [("cache", 1, "newer format"), ("cache", 3, "older format"), ("log", 2, "is a cache database")],
)
def test_another_format_is_refused_and_left_unharmed(disk, kind, version, message):
    opened(disk).close()
    with pytest.raises(FormatError, match=message):
        opened(disk, kind, version)
    assert numbers(opened(disk)) == []


def test_a_damaged_file_is_refused(disk):
    disk.open("state.db", create=True).write(0, b"not a database" * 100)
    with pytest.raises(FormatError, match=r"state\.db is damaged"):
        opened(disk)


def test_a_database_in_use_is_refused(disk):
    first = opened(disk)
    with pytest.raises(OSError) as raised:
        opened(disk)
    assert raised.value.errno == errno.EBUSY
    assert numbers(first) == []


def test_a_failed_block_undoes_only_itself(disk):
    db = opened(disk)
    with db.transaction():
        add(db, 1)
        with pytest.raises(KeyError), db.transaction():
            add(db, 2)
            with db.transaction():
                add(db, 3)
            raise KeyError
        add(db, 4)
    assert numbers(db) == [1, 4]


def test_a_full_disk_is_enospc_and_the_wal_is_reused_for_deleting():
    disk = SimDisk(random.Random(0))
    db = opened(disk)
    add(db, 1)
    db.close()
    db = opened(disk)
    for n in range(30):
        db.execute("UPDATE t SET n = ?", (n,))
    disk.capacity_bytes = disk.used_bytes()
    with pytest.raises(OSError) as raised, db.transaction():
        add(db, 99)
    assert (raised.value.errno, numbers(db)) == (errno.ENOSPC, [29])
    db.execute("DELETE FROM t")
    assert numbers(db) == []


def test_the_rest_of_a_transaction_that_sqlite_rolled_back_is_not_committed():
    disk = SimDisk(random.Random(0))
    db = opened(disk)
    with pytest.raises(OSError, match="full"), db.transaction():
        add(db, 1)
        disk.capacity_bytes = disk.used_bytes()
        with pytest.raises(OSError, match="full"), db.transaction():
            add(db, 2, 8_000_000)
        disk.capacity_bytes = None
        add(db, 3)
    add(db, 4)
    assert numbers(db) == [4]


def test_a_power_cut_keeps_the_synced_commits_and_a_prefix_of_the_rest():
    kept = set()
    for seed in range(60):
        disk = SimDisk(random.Random(seed))
        db = opened(disk)
        for n in range(10):
            add(db, n, 3000)
            if n == 4:
                db.sync()
        assert numbers(opened(disk.crash(power_cut=False))) == list(range(10))
        found = numbers(opened(disk.crash(power_cut=True)))
        assert found == list(range(len(found)))
        kept.add(len(found))
    assert (min(kept), max(kept)) == (5, 10)
