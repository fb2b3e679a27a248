import pytest
from django.core.exceptions import ValidationError
from django.db import transaction

from tests.demo.harness import eventually
from tests.webadmin.backups.samples import flip, noise
from tests.webadmin.maintenance.rig import files_of, finish, log_of, run_job, submit, succeed
from tests.webadmin.rig import replica
from webadmin.accounts.models import Group, User
from webadmin.authority.models import Certificate
from webadmin.backups.filling import survey
from webadmin.inventory import tasks
from webadmin.inventory.changes import create_volume, create_vsg
from webadmin.inventory.configuration import publish
from webadmin.inventory.models import DeletedVolume, Publication, Volume
from webadmin.jobs import events
from webadmin.jobs.models import Job
from webadmin.maintenance import resolving


def test_resolution_joins_what_two_replicas_took_apart(servers):
    root = servers.found(2)
    servers.stop("server-2")
    with files_of(root) as files:
        files.write(b"both", b"one")
    (alone,) = succeed("resolve", volume="root")["volumes"]
    assert alone["left_out"] == ["server-2"]
    servers.stop("server-1")
    assert run_job("resolve", volume="root").error.startswith("No replica of root answers")
    servers.start("server-2")
    with files_of(root) as files:
        files.write(b"both", b"two")
    servers.start("server-1")
    (joined,) = succeed("resolve", volume="root")["volumes"]
    assert joined["digests"]["server-1"] == joined["digests"]["server-2"]
    assert joined["conflicts"] == 1


def test_replicas_that_come_no_closer_fail_the_job(queue, stand_in, monkeypatch):
    root = _stuck_pair(stand_in)
    monkeypatch.setattr(resolving, "PATIENCE_S", 0)
    assert run_job("resolve", volume=root.name).error.startswith("root is not catching up on b:")


def _stuck_pair(stand_in):
    a, b = stand_in("a"), stand_in("b")
    root = create_volume("root", create_vsg("all", [a.row, b.row]))
    a.report(replicas=(replica(root, vector=(("a", 5),)),), peers=("b",))
    b.report(replicas=(replica(root, vector=(("a", 3),)),), peers=("a",))
    return root


def test_a_replica_that_lags_at_two_polls_gets_one_job(queue, stand_in):
    _stuck_pair(stand_in)
    counts = []
    for _ in range(3):
        tasks.poll()
        counts.append(Job.objects.filter(kind="resolve").count())
    assert counts == [0, 1, 1]


def test_a_replica_that_returns_gets_a_job(servers):
    servers.found(2)
    resolutions = Job.objects.filter(kind="resolve")
    servers.stop("server-2")
    tasks.poll()
    assert not resolutions.exists()
    servers.start("server-2")
    eventually(lambda: tasks.poll() or resolutions.exists())
    assert finish(resolutions.get()).state == "succeeded"
    tasks.poll()
    assert resolutions.count() == 1


def test_a_scrub_mends_a_chunk_from_a_peer_or_says_that_it_is_lost(servers, expect_warning):
    expect_warning("dropped a damaged chunk")
    expect_warning("root is damaged")

    def damage(name):
        servers.stop(name)
        stored = (path for path in (servers.folder / name).rglob("*") if path.is_file())
        (pack,) = [path for path in stored if data in path.read_bytes()]
        flip(pack, pack.read_bytes().index(data) + 100)
        servers.start(name)

    data = noise(10_000)
    with files_of(servers.found(2)) as files:
        files.write(b"a", data)
        assert len(files.replica.await_peers()) == 2
    damage("server-2")
    succeed("resolve")
    assert succeed("scrub")["volumes"][0]["repaired_chunks"] == 1
    servers.stop("server-2")
    damage("server-1")
    job = run_job("scrub", volume="root")
    assert job.error.startswith("root is still damaged on server-1")
    assert "1 lost" in log_of(job)


def test_only_automatic_snapshots_are_pruned(servers):
    with files_of(servers.found()) as files:
        succeed("snapshot", volume="root", name="release-1")
        taken = [succeed("snapshot", keep=2)["volumes"][0]["snapshot"] for _ in range(3)]
        assert [s.name for s in files.replica.snapshots()] == ["release-1", *taken[1:]]
        succeed("drop-snapshot", volume="root", name="release-1")
        assert [s.name for s in files.replica.snapshots()] == taken[1:]
    for bad in ({"volume": "absent"}, {"name": "a/b"}, {"name": "auto-1"}, {"keep": -1}):
        with pytest.raises(ValidationError):
            submit("snapshot", **bad)


def test_an_old_database_adopts_what_the_servers_were_last_told(servers, person):
    root = servers.found()
    left, old_number = person("viewer"), publish().number
    later, deleted = servers.volume("later", quota_bytes=5), servers.volume("deleted").pk
    Volume.objects.get(pk=deleted).delete()
    person("operator").groups.add(Group.objects.create(name="group-1"))
    Certificate.objects.create(serial=7, expires_at=left.created_at, revoked_at=left.created_at)
    User.objects.filter(pk=left.pk).update(is_active=False)
    survey(root)
    newest = publish()
    with transaction.atomic():  # to the database as it was
        later.delete()
        for model in (DeletedVolume, Group):
            model.objects.all().delete()
        Certificate.objects.filter(serial=7).delete()
        person("operator").delete()
        User.objects.update(is_active=True)
    Publication.objects.update(number=old_number)
    succeed("adopt")
    assert publish() == newest
    assert servers.volume("next").pk > deleted


def test_conflicts_and_alerts_are_announced_once_each_way(servers, monkeypatch):
    def poll():
        sent.clear()
        tasks.poll()
        return sorted(sent)

    sent = []
    monkeypatch.setattr(events, "are_wanted", lambda: True)
    monkeypatch.setattr(events, "_send", lambda topic, body: sent.append((topic, body.get("path"))))
    with files_of(servers.found()) as files:
        poll()
        files.clash(b"caf\xe9")
        assert poll() == [("alert.raised", None), ("conflict.opened", "caf\\xe9")]
        assert poll() == []
        files.write(b"caf\xe9", b"ours")  # the versions are now the same
        assert poll() == [("alert.cleared", None), ("conflict.settled", "caf\\xe9")]
