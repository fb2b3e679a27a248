import errno
import random

import pytest

from cluster.content.chunking import chunk_id
from cluster.content.compression import DamagedChunk, pack
from cluster.content.store import CHUNK_SCHEMA, ChunkStore
from cluster.host import LocalDisk
from cluster.host.database import Database
from tests.simulation.disk import SimDisk, SimFile

FIRST_PACK = "packs/00000001.pack"


def opened(disk):
    db = Database(disk, "test.db", "test", 1, CHUNK_SCHEMA)
    return db, ChunkStore(disk, db, pack_bytes=10_000)


def put(store, data):
    store.put(chunk_id(data), pack(data), len(data))
    return chunk_id(data)


def fill(store, rng, count):
    return {put(store, data): data for data in [rng.randbytes(999) for _ in range(count)]}


def contents(store):
    return {chunk: store.get(chunk) for chunk in store.chunks(b"", 10_000)}


def pack_bytes(disk):
    return sum(disk.open(f"packs/{name}").size() for name in disk.list("packs"))


@pytest.fixture
def rng():
    return random.Random(0)


@pytest.fixture
def disk(rng):
    return SimDisk(rng)


def test_chunks_come_back_from_a_real_folder_with_more_packs_than_open_files(tmp_path, rng):
    db, store = opened(LocalDisk(tmp_path))
    kept = fill(store, rng, 300)
    store.close()
    db.close()
    db, store = opened(LocalDisk(tmp_path))
    assert contents(store) == kept
    first, absent = min(kept), chunk_id(b"absent")
    assert store.chunks(first, 2) == sorted(kept)[1:3]
    assert store.missing([absent, first, absent]) == [absent]
    assert (store.size_of(first), store.size_of(absent)) == (999, None)
    with pytest.raises(KeyError):
        store.get_packed(absent)


def test_a_put_is_one_statement_and_a_repeat_stores_nothing(disk):
    db, store = opened(disk)
    before = db.statements
    put(store, b"data")
    assert db.statements == before + 1
    put(store, b"data")
    assert (store.stored_bytes, store.dead_bytes, pack_bytes(disk)) == (5, 0, 5)


def test_a_rolled_back_put_leaves_only_dead_bytes(disk):
    db, store = opened(disk)
    with pytest.raises(KeyError), db.transaction():
        chunk = put(store, b"data")
        raise KeyError
    assert (store.has(chunk), store.stored_bytes, store.dead_bytes) == (False, 0, 5)
    assert store.compact(1) == 5
    assert store.get(put(store, b"data")) == b"data"


def test_a_full_disk_refuses_new_chunks_and_dead_packs_make_room(disk, rng):
    _, store = opened(disk)
    kept = fill(store, rng, 30)
    store.discard(list(kept)[:20])
    disk.capacity_bytes = disk.used_bytes() + 10
    with pytest.raises(OSError) as raised:
        fill(store, rng, 1)
    assert raised.value.errno == errno.ENOSPC
    put(store, list(kept.values())[-1])
    assert store.compact(1) == 20_000
    assert contents(store) == dict(list(kept.items())[20:])
    assert pack_bytes(disk) == store.stored_bytes == 10_000


def test_rot_is_detected_and_can_be_repaired(disk):
    _, store = opened(disk)
    chunk = put(store, b"data")
    disk.corrupt(FIRST_PACK, 2)
    with pytest.raises(DamagedChunk):
        store.get(chunk)
    store.discard([chunk])
    assert store.get(put(store, b"data")) == b"data"


@pytest.mark.parametrize("length", [None, 2500])
def test_chunks_of_a_removed_or_shortened_pack_are_reported_lost(disk, rng, length):
    _, store = opened(disk)
    chunks = list(fill(store, rng, 15))
    store.close()
    disk = disk.clone()
    disk.open(FIRST_PACK).truncate(length) if length else disk.remove(FIRST_PACK)
    _, store = opened(disk)
    assert store.lost == store.missing(chunks) == chunks[2 if length else 0 : 10]


def test_opening_reads_only_what_was_not_synced(disk, rng, monkeypatch):
    _, store = opened(disk)
    fill(store, rng, 25)
    store.sync()
    unsynced = fill(store, rng, 2)
    verified = []
    monkeypatch.setattr(ChunkStore, "get", lambda _, chunk: verified.append(chunk))
    opened(disk.crash(power_cut=False))
    assert verified == list(unsynced)


def test_a_sync_is_never_trusted_after_one_has_failed(disk, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "lost write")

    _, store = opened(disk)
    put(store, b"data")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="lost write"):
        patch.setattr(SimFile, "sync", fail)
        store.sync()
    with pytest.raises(OSError, match="lost write"):
        store.sync()


def test_compaction_works_in_slices_and_leaves_well_filled_packs_alone(disk, rng):
    _, store = opened(disk)
    kept = fill(store, rng, 20)
    dropped = list(kept)[:5] + list(kept)[-1:]
    store.discard(dropped)
    assert list(iter(lambda: store.compact(2000), 0)) == [2000, 2000, 11_000]
    assert store.dead_bytes == 1000
    assert store.compact(10_000, min_dead_share=0)
    assert (store.dead_bytes, pack_bytes(disk)) == (0, 14_000)
    assert contents(store) == {chunk: kept[chunk] for chunk in kept if chunk not in dropped}


@pytest.mark.parametrize("seed", range(5))
def test_power_may_fail_at_every_step_of_compaction(seed, monkeypatch):
    rng = random.Random(seed)
    disk = SimDisk(rng)
    db, store = opened(disk)
    kept = fill(store, rng, 25)
    store.sync()
    db.sync()
    dropped = rng.sample(list(kept), 15)
    store.discard(dropped)
    crashes = []

    def cutting_power_before(step):
        def run(*args):
            crashes.append(disk.crash(power_cut=True))
            return step(*args)

        return run

    with monkeypatch.context() as patch:
        steps = [(SimFile, "sync"), (SimDisk, "remove"), (SimDisk, "sync_database")]
        for owner, name in [*steps, (SimDisk, "sync_folder"), (Database, "execute")]:
            patch.setattr(owner, name, cutting_power_before(getattr(owner, name)))
        while store.compact(2000):
            pass
    assert len(crashes) > 20
    for crashed in crashes:
        assert contents(opened(crashed)[1]).keys() >= kept.keys() - dropped


def test_after_any_crashes_the_index_never_lies_and_synced_chunks_remain():
    lost = 0
    for seed in range(40):
        rng = random.Random(seed)
        disk = SimDisk(rng)
        db, store = opened(disk)
        safe, under_way = set(), []
        for action in rng.choices(["put", "begin", "finish", "discard", "compact", "crash"], k=60):
            present = store.chunks(b"", 10_000)
            if action == "put":
                fill(store, rng, rng.randrange(8))
            elif action == "begin":
                under_way.append((store.unsynced(), set(present)))
            elif action == "finish" and under_way:
                sync, covered = under_way.pop(rng.randrange(len(under_way)))
                sync()
                db.sync()
                safe |= covered.intersection(present)
            elif action == "discard":
                dropped = rng.sample(present, len(present) // 3)
                store.discard(dropped)
                safe.difference_update(dropped)
            elif action == "compact":
                store.compact(3000)
            elif action == "crash":
                disk, under_way = disk.crash(power_cut=rng.random() < 0.6), []
                db, store = opened(disk)
                lost += len(store.lost)
                assert contents(store).keys() >= safe, seed
                assert store.stored_bytes == 1000 * len(contents(store))
                assert store.stored_bytes + store.dead_bytes == pack_bytes(disk)
    assert lost, "no power cut left a row without its bytes"
