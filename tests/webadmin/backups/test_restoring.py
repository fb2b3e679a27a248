import shutil
from pathlib import Path

import pytest
from django.core.exceptions import ValidationError

from cluster.volume import acl
from cluster.volume.objects import Kind
from tests.webadmin.backups.samples import flip, largest_pack, noise, populate
from tests.webadmin.maintenance.rig import files_of, finish, log_of, run_job, submit, succeed
from webadmin.backups.changes import add_target
from webadmin.backups.models import Backup, Target
from webadmin.files import mounts
from webadmin.inventory.models import Volume
from webadmin.jobs import lifecycle
from webadmin.jobs.run import Interrupted
from webadmin.maintenance.replicas import Replica

SAMPLE = Path(__file__).parents[3] / "fixtures" / "backup-format-1"


def back_up():
    return succeed("backup", volume="root")["backup"]


def test_a_new_volume_is_the_backup_on_every_replica_with_its_conflicts(servers):
    with files_of(servers.found(2)) as files:
        populate(files)
        files.clash(b"docs/disputed")
        before, conflicts = files.picture(), list(files.replica.conflicts())
        backup = back_up()
        files.remove(b"docs/deep/large")
        succeed("restore", backup=backup, new_volume="copy", mount_at="/old/copy")
        assert int(files.get(b"old/copy").target) == Volume.objects.get(name="copy").pk
        assert files.replica.snapshots() == ()
    servers.stop("server-1")
    with files_of("copy") as copy:
        assert copy.picture() == before
        assert list(copy.replica.conflicts()) == conflicts != []
        assert copy.read(b"docs/deep/large") == noise(1_500_000)


def spoil(files):
    files.write(b"docs/report.txt", b"spoilt")
    files.change(b"docs/report.txt", mode=0o600, xattrs=((b"user.new", b"1"),))
    files.remove(b"odd/second name")
    files.write(b"odd/second name", b"no longer a link")
    files.remove(b"docs/deep/large")
    files.remove(b"docs/deep/zeros")
    files.remove(b"docs/deep")
    files.write(b"docs/deep", b"a file where a folder was")
    files.remove(b"odd/case")
    files.link(b"odd/Case", b"odd/case")
    files.grant(b"docs", acl.Grant("user-3", acl.ALL))
    files.write(b"docs/new/since", b"made since")


def test_a_restore_in_place_can_make_the_volume_equal_and_then_has_nothing_to_do(files):
    populate(files)
    before, backup = files.picture(), back_up()
    spoil(files)
    job = run_job("restore", backup=backup, in_place=True, remove_extra=True)
    assert (job.error, files.picture()) == ("", before)
    assert list(files.replica.conflicts()) == []
    assert [s.name for s in files.replica.snapshots()] == [f"before-restore-{job.pk}"]
    assert succeed("restore", backup=backup, in_place=True, remove_extra=True)["changes"] == 0


def test_a_restore_in_place_keeps_what_was_made_since(files):
    populate(files)
    before, backup = files.picture(), back_up()
    spoil(files)
    succeed("restore", backup=backup, in_place=True)
    after = files.picture()
    assert after.keys() - before.keys() == {b"/docs/new", b"/docs/new/since"}
    assert {path: after[path] for path in before} == before


def test_one_path_comes_back_alone_even_if_its_name_is_not_text(files):
    populate(files)
    backup = back_up()
    files.write(b"odd/caf\xe9", b"spoilt")
    files.write(b"odd/case", b"edited")
    succeed("restore", backup=backup, in_place=True, path="/odd/caf\\xe9")
    assert (files.read(b"odd/caf\xe9"), files.read(b"odd/case")) == (b"caf\xe9", b"edited")
    job = run_job("restore", backup=backup, in_place=True, path="odd/absent")
    assert job.error == "The backup holds no /odd/absent."


def test_one_path_becomes_a_volume_under_its_own_acl(files):
    populate(files)
    backup = back_up()
    succeed("restore", backup=backup, path="docs", new_volume="folder")
    succeed("restore", backup=backup, path="docs/report.txt", new_volume="file")
    with files_of("folder") as folder, files_of("file") as file:
        assert folder.picture() == files.picture(b"docs")
        assert list(file.picture()) == [b"", b"/report.txt"]
        assert file.get(b"").acl == files.get(b"docs").acl


def test_a_database_never_meets_a_journal_from_another_time(files):
    files.write(b"db", b"old")
    files.write(b"db-wal", b"old log")
    backup = back_up()
    files.write(b"db", b"new")
    files.write(b"db-wal", b"new log")
    files.write(b"db-journal", b"new journal")
    succeed("restore", backup=backup, in_place=True, path="db")
    assert [files.read(b"db"), files.read(b"db-wal")] == [b"old", b"old log"]
    assert files.get(b"db-journal") is None


def test_in_place_no_version_of_a_conflict_is_lost_and_an_open_one_is_left_alone(files):
    files.clash(b"disputed")
    backup = back_up()
    job = run_job("restore", backup=backup, in_place=True)
    assert job.result["changes"] == 0
    assert "Left /disputed as it is: it is in conflict" in log_of(job)
    succeed("restore", backup=backup, path="disputed", new_volume="copy")
    with files_of("copy") as copy:
        assert [copy.read(b"disputed"), copy.read(b"disputed.conflict-1")] == [b"ours", b"theirs"]


def test_mount_points_are_neither_removed_nor_copied(servers, files):
    mounts.mount(servers.volume("old"), "/old")
    backup = back_up()
    mounts.mount(servers.volume("new"), "/dir/new")
    succeed("restore", backup=backup, in_place=True, remove_extra=True)
    assert files.get(b"old").kind is files.get(b"dir/new").kind is Kind.MOUNT_POINT
    succeed("restore", backup=backup, new_volume="copy")
    with files_of("copy") as copy:
        assert copy.get(b"old").kind is Kind.SYMLINK


def test_a_damaged_backup_fails_the_restore_and_leaves_nothing_half_made(files, tmp_path):
    populate(files)
    backup = back_up()
    flip(largest_pack(tmp_path / "backups"), 700_000)
    job = run_job("restore", backup=backup, new_volume="copy", mount_at="/copy")
    assert job.error.startswith("The backup is damaged: chunk")
    assert [volume.name for volume in Volume.objects.all()] == ["root"]
    assert files.get(b"copy") is None
    assert Backup.objects.get(pk=backup).state == "damaged"
    succeed("restore", backup=backup, path="odd", new_volume="undamaged")


def test_a_restore_that_cannot_be_finished_in_place_is_not_begun(files):
    files.write(b"a", noise(5000))
    files.write(b"b", b"b")
    backup = back_up()
    files.remove(b"a")
    files.remove(b"b")
    files.write(b"b/precious", b"now a folder")
    before = files.picture()
    assert run_job("restore", backup=backup, in_place=True).error.startswith("/b is in the way")
    Volume.objects.update(quota_bytes=1000)
    assert "quota" in run_job("restore", backup=backup, in_place=True, path="a").error
    assert files.picture() == before


def test_a_restore_that_was_interrupted_carries_on_with_the_same_volume(files, monkeypatch):
    populate(files)
    job = submit("restore", backup=back_up(), new_volume="copy")

    def interrupt(*_):
        raise Interrupted

    with monkeypatch.context() as patch:
        patch.setattr(Replica, "upload", interrupt)
        assert finish(job).state == "queued"
    waiting = Volume.objects.get(name="copy", awaits_restore=True)
    assert finish(job).state == "succeeded"
    with files_of(waiting) as copy:
        assert copy.picture() == files.picture()


def test_a_cancelled_restore_takes_its_volume_away(files, monkeypatch, person):
    files.write(b"a", b"a")
    job = submit("restore", backup=back_up(), new_volume="copy")
    upload = Replica.upload

    def cancel(replica, chunks):
        lifecycle.cancel(job, person("administrator"))
        upload(replica, chunks)

    monkeypatch.setattr(Replica, "upload", cancel)
    assert finish(job).state == "cancelled"
    assert not Volume.objects.filter(name="copy")


def test_a_request_that_makes_no_sense_is_refused_with_its_field(files):
    backup = back_up()
    for field, arguments in [
        ("new_volume", {}),
        ("new_volume", {"new_volume": "root"}),
        ("new_volume", {"new_volume": "no/name"}),
        ("new_volume", {"new_volume": "copy", "in_place": True}),
        ("mount_at", {"new_volume": "copy", "mount_at": "relative"}),
        ("mount_at", {"new_volume": "copy", "mount_at": "/a/../b"}),
        ("vsg", {"new_volume": "copy", "vsg": "absent"}),
    ]:
        with pytest.raises(ValidationError) as refusal:
            submit("restore", backup=backup, **arguments)
        assert list(refusal.value.message_dict) == [field]
    files.write(b"taken", b"")
    job = run_job("restore", backup=backup, new_volume="copy", mount_at="/taken")
    assert ("exists already" in job.error, Volume.objects.count()) == (True, 1)


def test_the_sample_of_format_1_is_still_restored(files, tmp_path, person):
    folder = shutil.copytree(SAMPLE / "target", tmp_path / "sample")
    target = Target(name="sample", address=str(folder))
    add_target(target, person("administrator"), "", True, (SAMPLE / "key.txt").read_text())
    (backup,) = target.backups.all()
    with pytest.raises(ValidationError, match="restore it as a new volume"):
        submit("restore", backup=backup.pk, in_place=True)  # it is another cluster's
    succeed("restore", backup=backup.pk, new_volume="copy")
    with files_of("copy") as copy:
        assert copy.read(b"docs/report.txt") == b"the report\n"
        assert copy.read(b"docs/deep/zeros") == bytes(600_000)
        assert copy.read(b"odd/caf\xe9") == b"caf\xe9"
        assert copy.get(b"odd/second name").mode == 0o4750
        assert [conflict.path for conflict in copy.replica.conflicts()] == [b"disputed"]
