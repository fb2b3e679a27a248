import errno
import json
import os
import shutil
import threading
from datetime import UTC, datetime, timedelta

import pytest
from django.db import connection
from msgspec.structs import replace

from benchmarks.tree import make_tar
from cluster.protocol.control import EXPORT_ROWS
from tests.demo.harness import eventually
from tests.webadmin.backups.samples import flip, largest_pack, noise, populate, stored
from tests.webadmin.maintenance.rig import files_of, finish, log_of, run_job, submit, succeed
from webadmin.backups import control_plane, importing
from webadmin.backups.models import Backup, Target
from webadmin.backups.repository import packs
from webadmin.backups.retention import expired
from webadmin.backups.targets import default_target, holding
from webadmin.core.health import verdict
from webadmin.inventory.changes import create_volume
from webadmin.jobs import lifecycle
from webadmin.jobs.models import Job
from webadmin.jobs.run import Interrupted
from webadmin.maintenance.replicas import Replica


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "backups"


def restored(backup, name="copy"):
    succeed("restore", backup=backup, new_volume=name)
    with files_of(name) as copy:
        return copy.picture()


def test_after_one_small_change_a_backup_writes_under_a_hundredth(files, folder, tmp_path):
    with make_tar(tmp_path).open("rb") as tar:
        upload = importing.stash(files.replica.volume, tar)
    succeed("import-tar", volume="root", upload=upload)
    first, first_bytes = succeed("backup", volume="root"), sum(stored(folder).values())
    assert Backup.objects.get(pk=first["backup"]).files > 3000
    files.write(b"django/shortcuts.py", files.read(b"django/shortcuts.py") + b"# one more line\n")
    second, second_bytes = succeed("backup", volume="root"), sum(stored(folder).values())
    assert 0 < second["bytes_written"] < first["bytes_written"] / 100
    assert second_bytes - first_bytes < first_bytes / 100


def test_pruning_frees_what_only_old_backups_held_and_the_last_stands_alone(files, folder):
    populate(files)
    files.write(b"passing", noise(2_000_000, seed=2))
    succeed("backup")
    files.write(b"passing", b"small")
    last = succeed("backup")["backup"]
    (folder / "packs" / ".draft-of-a-dead-worker").touch()
    (folder / "packs" / "not ours").touch()
    Target.objects.update(keep_last=1, keep_daily=0, keep_weekly=0, keep_monthly=0)
    result = succeed("prune")
    assert result["deleted"] == 2  # the volume's and the control plane's
    assert 2_000_000 < result["bytes_freed"] < 2_100_000
    assert [p.name for p in (folder / "packs").iterdir() if len(p.name) != 32] == ["not ours"]
    assert succeed("verify") == {"backups": 2}
    assert restored(last) == files.picture()
    assert succeed("prune") == {"deleted": 0, "bytes_freed": 0}


def test_the_rule_keeps_the_last_sound_backup_of_each_period():
    start = datetime(2026, 3, 31, 12, tzinfo=UTC)
    backups = [
        Backup(pk=n + 1, volume_id=1, taken_at=start - timedelta(hours=12 * n)) for n in range(130)
    ]
    backups[0].fault = "damaged"
    other = Backup(pk=999, volume_id=2, taken_at=start - timedelta(days=900))
    target = Target(keep_last=2, keep_daily=3, keep_weekly=3, keep_monthly=2)
    kept = set(backups) - set(gone := expired(target, [*backups, other]))
    assert other not in gone
    assert sorted(f"{backup.taken_at:%m-%d %H}" for backup in kept) == [
        *("02-28 12", "03-22 12", "03-29 12", "03-30 12", "03-31 00", "03-31 12")
    ]


def test_damage_is_found_and_the_next_backup_mends_it(files, folder):
    populate(files)
    first = succeed("backup")["backup"]
    flip(largest_pack(folder), 700_000)
    job = run_job("verify", backup=first)
    assert "1 damaged backup" in job.error
    assert "is damaged" in log_of(job)
    assert any("Damage was found" in reason.summary for reason in verdict().reasons)
    assert succeed("backup")["bytes_written"] < 400_000
    succeed("verify")
    assert {backup.state for backup in Backup.objects.all()} == {"verified"}
    assert restored(first) == files.picture()


def test_lost_indexes_are_rebuilt_from_the_packs(files, folder):
    populate(files)
    backup = succeed("backup")["backup"]
    damaged, lost = (folder / "indexes").iterdir()
    flip(damaged, 20)
    lost.unlink()
    assert restored(backup) == files.picture()
    assert succeed("prune")["bytes_freed"] == 0
    assert lost.exists()


def test_nothing_is_freed_while_it_is_unclear_what_a_backup_needs(files, folder):
    files.write(b"a", noise(50_000))
    backup = Backup.objects.get(pk=succeed("backup")["backup"])
    flip(folder / "backups" / backup.manifest_id, 30)
    before = stored(folder)
    assert "No space was freed" in run_job("prune").error
    assert stored(folder) == before
    assert succeed("delete-backup", backup=backup.pk)["bytes_freed"] > 50_000


def test_a_missing_target_is_not_made_anew(files, folder):
    succeed("backup")
    shutil.rmtree(folder)
    assert "that its disk is mounted" in run_job("backup").error
    assert not folder.exists()


def test_a_newer_format_is_refused(files, folder):
    succeed("backup")
    (folder / "codetta-backups.json").write_text(json.dumps({"version": 2}))
    assert "newer release" in run_job("backup").error


def test_a_full_target_fails_the_job_and_is_left_as_it_was(files, folder, queue, monkeypatch):
    succeed("backup")
    before, room_bytes = stored(folder), sum(stored(folder).values()) + 700_000
    populate(files)
    fsync = os.fsync

    def fill_up(fd):
        is_pack = os.readlink(f"/proc/self/fd/{fd}").startswith(str(folder / "packs/.draft"))
        if is_pack and sum(stored(folder).values()) > room_bytes:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(fd)

    monkeypatch.setattr(packs, "PACK_BYTES", 100_000)
    monkeypatch.setattr(os, "fsync", fill_up)
    assert "is full" in run_job("backup").error
    assert stored(folder) != before
    queue.work()
    assert (stored(folder), Backup.objects.count(), files.replica.snapshots()) == (before, 2, ())


def test_a_backup_starts_again_if_resolution_changes_its_snapshot(files, monkeypatch):
    populate(files)
    call, pages = Replica.call, []

    def resolved_once(replica, procedure, request):
        reply = call(replica, procedure, request)
        if procedure is EXPORT_ROWS:
            pages.append(reply)
            return replace(reply, rows=(), seal=b"another") if len(pages) == 1 else reply
        return reply

    monkeypatch.setattr(Replica, "call", resolved_once)
    job = run_job("backup")
    assert "Starting again" in log_of(job)
    assert restored(job.result["backup"]) == files.picture()


def test_a_job_that_is_run_again_makes_no_second_backup(files, folder, monkeypatch):
    def interrupt(*_):
        raise Interrupted

    job = submit("backup")
    with monkeypatch.context() as patch:
        patch.setattr(control_plane, "back_up", interrupt)
        assert finish(job).state == "queued"
    Backup.objects.all().delete()  # as if it had died before it could tell the database
    assert finish(job).state == "succeeded"
    assert Backup.objects.count() == len(list((folder / "backups").iterdir())) == 2


def test_the_snapshot_of_a_dead_job_is_dropped_by_the_next(files):
    files.replica.take_snapshot("for-backup-999999")
    succeed("backup")
    assert files.replica.snapshots() == ()


def test_one_volume_out_of_reach_does_not_cost_the_others_their_backups(servers, files):
    create_volume("absent", files.replica.volume.vsg)  # no server has heard of it
    job = run_job("backup")
    assert job.error == "It failed for absent: the log says why."
    assert sorted(backup.subject for backup in Backup.objects.all()) == [
        "root",
        "the control plane",
    ]


def test_pruning_waits_for_a_backup_that_is_under_way(files):
    def prune():
        finish(pruning)
        connection.close()

    backing_up, pruning = lifecycle.claim(submit("backup").pk), submit("prune")
    thread = threading.Thread(target=prune)
    with holding(backing_up, default_target()):
        thread.start()
        eventually(Job.objects.filter(pk=pruning.pk, progress_note__startswith="waiting").exists)
    thread.join()
    assert pruning.state == "succeeded"
