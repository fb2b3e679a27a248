"""Creating, mounting and moving volumes, on real servers."""

import pytest
from django.core.exceptions import ValidationError

from cluster.protocol.caching import PROBE, OfVolume
from cluster.volume.objects import Kind
from rpc2 import LinkDown, Refused
from tests.demo.harness import eventually
from webadmin.audit.models import AuditEntry
from webadmin.inventory import placement
from webadmin.inventory.models import Volume, Vsg
from webadmin.inventory.polling import poll_servers
from webadmin.jobs.models import Job


def members(name="main"):
    return [server.name for server in Vsg.objects.get(name=name).members]


def holders():
    return sorted(server.name for server, status in poll_servers().items() if status.replicas)


def read(call, path):
    return call.client.get(f"/files/root/download/?path={path}").getvalue()


def outcome(queue, job):
    queue.work()
    job = Job.objects.get(pk=job["id"])
    return job.error or job.state


def test_a_volume_is_created_mounted_limited_and_deleted(cluster, api):
    laptop = cluster.launch().laptop("laptop-1", "user-1")
    client = api().client
    form = {"name": "alpha", "vsg": "main", "mount_at": "/projects/alpha", "owner": "user-1"}
    client.post("/volumes/_new/", {**form, "quota_bytes": "1K", "history_days": 7})
    point, volume = laptop.find(b"projects/alpha"), Volume.objects.get(name="alpha")
    assert (point.kind, int(point.target)) == (Kind.MOUNT_POINT, volume.pk)
    assert 'href="/files/alpha/"' in client.get("/files/root/?path=projects").text
    inside = cluster.laptop("laptop-2", "user-1", "alpha")
    with pytest.raises(ValidationError, match="quota is 1024 bytes"):
        inside.create(b"large", bytes(2000))
    assert 'value="1K"' in client.get("/volumes/alpha/edit/").text
    assert api()("PATCH volumes/alpha", {"quota_bytes": 0})["history_days"] == 7
    assert AuditEntry.objects.first().before == {"quota_bytes": 1024}
    assert "That is not alpha" in client.post("/volumes/alpha/delete/", {"confirmation": "y"}).text
    assert "root volume goes last" in api().refusal("DELETE volumes/root")
    client.post("/volumes/alpha/delete/", {"confirmation": "alpha"})
    cluster.settle()
    assert laptop.find(b"projects/alpha") is None
    assert [len(status.replicas) for status in poll_servers().values()] == [1]


def test_mount_points_cross_volumes_and_a_bad_one_makes_nothing(cluster, api):
    cluster.launch().laptop("laptop-1", "user-1").create(b"file")
    call = api("operator")
    call("POST volumes", {"name": "outer", "vsg": "main", "mount_at": "/outer"})
    cluster.settle()
    call("POST volumes", {"name": "inner", "vsg": "main", "mount_at": "/outer/inner"})
    assert [each["kind"] for each in call.items("volumes/outer/files")] == ["mount point"]
    for change, cause in [
        ({"mount_at": "/file"}, "mount_at: /file exists already"),
        ({"mount_at": "/file/x"}, "mount_at: /file is not a directory"),
        ({"mount_at": "/../x"}, "mount_at: That is not a path"),
        ({"mount_at": "/a\nb"}, "can be printed"),
        ({"mount_at": "/.codetta"}, "reserved"),
        ({"name": "outer"}, "name: Volume with this Name already exists"),
        ({"name": "a b"}, "name: Use letters"),
        ({"name": "a\0"}, "pattern"),
        ({"vsg": "absent"}, "vsg: No VSG is named"),
        ({"owner": "absent"}, "owner: No user or group"),
        ({"quota_bytes": 1 << 70}, "quota_bytes: Ensure this value"),
        ({"history_days": 1 << 40}, "history_days: Ensure this value"),
        ({"quota": 1}, "Extra inputs"),
    ]:
        assert cause in call.refusal("POST volumes", {"name": "new", "vsg": "main", **change})
    assert Volume.objects.count() == 3
    assert "inner is mounted inside it" in api().refusal("DELETE volumes/outer")
    assert "inside itself" in call.refusal("POST volumes/outer/mount", {"path": "/outer/x"})
    assert "not mounted at" in call.refusal("POST volumes/outer/unmount", {"path": "/file"}, 404)
    call("POST volumes/inner/unmount", {"path": "/outer/inner"})
    assert call.items("volumes/outer/files") == []
    assert call("GET volumes/inner")["mount_path"] == ""


def test_a_home_volume_is_for_its_user_alone(cluster, api):
    cluster.launch()
    owner, other = api("user"), api("viewer")
    assert api()("POST users/user-1/home", {"vsg": "main"})["mount_path"] == "/home/user-1"
    cluster.settle()
    assert owner.items("volumes/home.user-1/files") == []
    other("GET volumes/home.user-1/files", status=403)
    assert "already" in api().refusal("POST users/user-1/home", {"vsg": "main"})


def test_replicas_are_filled_before_the_old_ones_go(cluster, api, queue):
    cluster.launch(servers=3, members=1).laptop("laptop-1", "user-1").create(b"a", b"kept")
    call = api()
    assert "only replica of root" in str(call("GET servers/server-1/safe-to-stop")["objections"])
    job = call("POST jobs", {"kind": "replicas", "vsg": "main", "servers": ["server-2"]})
    drain = {"kind": "drain", "server": "server-1", "replacement": "server-3"}
    assert "has not finished" in call.refusal("POST jobs", drain)
    assert (outcome(queue, job), members(), read(call, "a")) == ("succeeded", ["server-2"], b"kept")
    eventually(lambda: holders() == ["server-2"])
    call("DELETE servers/server-1")
    assert "drain it first" in call.refusal("DELETE servers/server-2")

    call("POST vsgs", {"name": "other", "servers": ["server-3"]})
    job = call("POST jobs", {"kind": "move", "volume": "root", "vsg": "other"})
    assert (outcome(queue, job), read(call, "a")) == ("succeeded", b"kept")
    eventually(lambda: holders() == ["server-3"])
    assert "holds 1 volume" in call.refusal("DELETE vsgs/other")
    call("DELETE vsgs/main")


def test_the_last_up_to_date_copy_is_kept_unless_its_loss_is_accepted(cluster, api, queue):
    laptop = cluster.launch(servers=3, members=2).laptop("laptop-1", "user-1")
    laptop.create(b"shared", b"kept")
    cluster.settle()
    call = api()
    assert call("GET servers/server-1/safe-to-stop")["is_safe"]
    cluster.stop("server-2")
    laptop.create(b"only-here")
    poll_servers()
    drain = {"kind": "drain", "server": "server-1"}
    assert "last up-to-date copy" in call.refusal("POST jobs", {**drain, "accept_loss": True})
    cluster.stop("server-1")
    poll_servers()
    drain["replacement"] = "server-3"
    assert "No replica of root is in service" in call.refusal("POST jobs", drain)
    cluster.start("server-2")
    poll_servers()
    assert "server-1 has the last up-to-date copy" in call.refusal("POST jobs", drain)
    assert outcome(queue, call("POST jobs", {**drain, "accept_loss": True})) == "succeeded"
    cluster.stop("server-2")
    assert (members(), read(call, "shared")) == (["server-2", "server-3"], b"kept")


@pytest.mark.parametrize("mishap", ["dies", "is cancelled"])
def test_an_unfinished_change_is_undone(cluster, api, queue, monkeypatch, mishap):
    cluster.launch(servers=2, members=1)
    call, push = api(), placement._push
    job = call("POST jobs", {"kind": "replicas", "vsg": "main", "servers": ["server-2"]})

    def meddle():
        assert members() == ["server-1", "server-2"]
        monkeypatch.setattr(placement, "_push", push)
        cluster.stop("server-2") if mishap == "dies" else call(f"POST jobs/{job['id']}/cancel")
        push()

    monkeypatch.setattr(placement, "_push", meddle)
    monkeypatch.setattr(placement, "OUT_OF_REACH_S", 0)
    expected = "server-2 is not up" if mishap == "dies" else "cancelled"
    assert outcome(queue, job).startswith(expected)
    assert members() == ["server-1"]
    eventually(lambda: holders() == ["server-1"])


def test_revoking_a_laptop_cuts_its_open_connection(cluster, api, queue):
    laptop = cluster.launch().laptop("laptop-1", "user-1")
    probe = OfVolume(laptop.link.volume.pk)
    laptop.session.call(PROBE, probe)
    api("user")("POST devices/laptop-1/revoke")
    queue.work()
    eventually(lambda: "revoked" in (laptop.session.connection.close_reason or ""))
    with pytest.raises((LinkDown, Refused)):
        laptop.session.call(PROBE, probe)
