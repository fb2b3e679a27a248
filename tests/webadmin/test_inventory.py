from datetime import timedelta

import pytest
from django.core.exceptions import ValidationError
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from cluster.protocol.configuration import Account
from cluster.protocol.control import STATUS, ClientStatus
from cluster.volume import acl
from rpc2 import LinkDown, Role
from tests.webadmin.rig import GB, enrol, replica
from webadmin.accounts.models import Group, User
from webadmin.audit.log import audited
from webadmin.audit.models import AuditEntry
from webadmin.core.health import Severity, verdict
from webadmin.inventory.calls import call, connect
from webadmin.inventory.changes import create_volume, create_vsg, set_members
from webadmin.inventory.configuration import publish
from webadmin.inventory.models import Device, Poll, Server, Volume
from webadmin.inventory.tasks import poll
from webadmin.jobs.models import Job


@pytest.fixture
def servers(stand_in, queue):
    """Three healthy servers that hold the volume `root`."""
    servers = [stand_in(f"server-{n}") for n in (1, 2, 3)]
    volume = create_volume("root", create_vsg("all", [server.row for server in servers]))
    for server in servers:
        server.report(replicas=(replica(volume),))
    queue.work()
    return servers


def summaries():
    poll()
    return [reason.summary for reason in verdict().reasons]


def test_every_change_reaches_every_server(servers, queue, person):
    staff = Group.objects.create(name="staff")
    person("administrator").groups.add(staff)
    person("user")
    User.objects.create_user("user-2", is_active=False)
    queue.work()
    for server in servers:
        assert server.configuration.accounts == (
            Account("administrator-1", (acl.ADMINISTRATORS, "staff")),
            Account("user-1"),
        )
        assert {caller.role for caller in server.callers} == {Role.CONTROL}


def test_what_servers_need_not_know_makes_no_new_configuration(servers, queue, person, client_of):
    user = person("user")
    queue.work()
    number = publish().number
    client_of("user")
    user.email = "user-1@example.org"
    user.save()
    poll()
    assert (publish().number, queue.take()) == (number, [])


def test_a_server_that_was_away_is_caught_up_by_polling(servers, queue, person):
    servers[0].stop()
    person("user")
    queue.work()
    assert Job.objects.first().result["unreachable"] == ["server-1"]
    servers[0].resume()
    poll()
    queue.work()
    assert servers[0].configuration == publish()


def test_a_change_that_sent_no_signal_is_caught_by_polling(servers, queue):
    Volume.objects.update(quota_bytes=GB)
    poll()
    queue.work()
    assert servers[0].configuration.volumes[0].location.quota_bytes == GB


def test_a_refusal_fails_the_job_and_is_not_repeated_at_every_poll(servers, queue, person):
    servers[1].refusal = "its disk is full"
    person("user")
    queue.work()
    assert Job.objects.first().error == "server-2 refused it: its disk is full."
    assert servers[2].configuration == publish()
    poll()
    assert queue.take() == []


def test_a_volume_keeps_its_founders_and_is_deleted_by_name(servers):
    root = Volume.objects.get()
    other = create_volume("other", root.vsg)
    set_members(root.vsg, [servers[2].row, servers[0].row])
    other_id = other.pk
    other.delete()
    configuration = publish()
    (settings,) = configuration.volumes
    assert settings.location.vsg == ("server-3", "server-1")
    assert settings.founders == ("server-1", "server-2", "server-3")
    assert (configuration.root_volume, configuration.deleted_volumes) == (root.pk, (other_id,))
    assert create_volume("other", root.vsg).pk > other_id


@pytest.mark.parametrize(
    "fields",
    [
        {"name": "a b"},
        {"name": "a\n"},
        {"name": "-a"},
        {"name": "a" * 65},
        {"addresses": []},
        {"addresses": ["no-port"]},
        {"addresses": "host:1"},
        {"listen": "host:0"},
    ],
)
def test_a_bad_server_is_refused_by_field(site, fields):
    with pytest.raises(ValidationError) as refusal:
        Server(**{"name": "server-1", "addresses": ["host:1"], **fields}).full_clean()
    assert refusal.value.error_dict.keys() == fields.keys()


def test_a_user_and_a_group_cannot_share_a_name(person):
    person("user")
    with pytest.raises(ValidationError, match="ACL could not tell"):
        Group(name="user-1").full_clean()


def test_a_call_tries_each_address_and_trusts_only_the_named_server(servers):
    first, second = servers[0].row, servers[1].row
    first.addresses = second.addresses + first.addresses
    with connect(first) as session:
        assert session.call(STATUS, None).name == "server-1"
    first.addresses = second.addresses
    with pytest.raises(LinkDown, match="server-2"):
        call(first, STATUS, None)


def test_the_verdict_follows_the_servers_down(servers):
    assert summaries() == []
    servers[0].stop()
    assert summaries() == ["server-1 cannot be reached."]
    servers[1].stop()
    assert "The volume root is down to one of its 3 replicas." in summaries()
    assert verdict().severity is Severity.WARNING
    servers[2].stop()
    assert summaries()[0] == "No replica of the volume root answers."
    assert verdict().severity is Severity.CRITICAL


def test_old_news_is_not_shown_as_health(servers, client_of):
    Poll.objects.update(polled_at=timezone.now() - timedelta(minutes=5))
    (reason,) = verdict().reasons
    assert "codetta scheduler" in reason.next_step
    items = client_of("viewer").get("/api/v1/servers").json()["items"]
    assert {server["state"] for server in items} == {"unknown"}


def test_lag_is_normal_but_equal_vectors_with_unequal_trees_are_not(servers, client_of):
    volume = Volume.objects.get()
    servers[2].report(replicas=(replica(volume, "d0", (("server-1", 1),)),))
    assert summaries() == []
    (shown,) = client_of("viewer").get("/api/v1/volumes").json()["items"]
    assert [(r["server"], r["digest"], r["lag_entries"]) for r in shown["replicas"]] == [
        ("server-1", "d1", 0),
        ("server-2", "d1", 0),
        ("server-3", "d0", 2),
    ]
    servers[2].report(replicas=(replica(volume, "d0"),))
    assert "differ, though they hold the same changes" in summaries()[0]


def test_a_full_disk_and_a_newer_configuration_are_critical(servers):
    servers[0].report(disk_free_bytes=GB)
    servers[1].report(configuration_number=999)
    assert summaries() == [
        "The disk of server-1 is 99% full: 1 GB left.",
        "server-2 has a newer configuration than this database, and ignores changes made here.",
    ]


def test_a_plain_user_sees_only_their_own_laptops(servers, person, client_of):
    enrol(Device(name="laptop-1", user=person("user")))
    enrol(Device(name="laptop-2", user=person("viewer")))
    servers[0].report(clients=(ClientStatus("laptop-1", "user-1"),))
    poll()
    client = client_of("user")
    listing = client.get("/api/v1/devices").json()
    (laptop,) = listing["items"]
    assert (listing["count"], laptop["name"], laptop["state"]) == (1, "laptop-1", "connected")
    assert laptop["last_seen"] and laptop["pending_bytes"] is None
    page = client.get("/").text
    assert "laptop-1" in page
    assert not any(word in page for word in ("laptop-2", "server-2", "Jobs", "Audit"))


def test_a_servers_words_stay_text_on_a_page(servers, queue, person, client_of):
    servers[0].refusal = "`<script>`"
    person("viewer")
    queue.work()
    page = client_of("viewer").get(Job.objects.first().get_absolute_url()).text
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


def test_the_audit_log_keeps_what_changed_and_no_password(person):
    user = person("user")
    with audited(person("administrator"), "changed", user):
        user.role = "viewer"
        user.set_password("password-2")
        user.save()
        user.groups.add(Group.objects.create(name="staff"))
    entry = AuditEntry.objects.get()
    assert str(entry) == "administrator-1 changed user user-1"
    assert entry.changes == [("role", "user", "viewer"), ("groups", [], ["staff"])]


@pytest.mark.parametrize(
    "url", ["/", "/jobs/", "/audit/", "/api/v1/volumes", "/api/v1/servers", "/api/v1/devices"]
)
def test_the_query_count_does_not_grow_with_the_rows(servers, queue, client_of, url):
    def grow(numbers):
        for n in numbers:
            user = User.objects.create_user(f"user-{n}")
            with audited(user, "added", user):
                enrol(Device(name=f"laptop-{n}", user=user))
            server = Server.objects.create(name=f"spare-{n}", addresses=["127.0.0.1:9"])
            create_volume(f"volume-{n}", create_vsg(f"vsg-{n}", [server]))
            queue.work()

    def queries():
        with CaptureQueriesContext(connection) as captured:
            assert client.get(url).status_code == 200
        return len(captured)

    client = client_of("administrator")
    grow([10])
    queries()  # the first use of a token is noted
    few = queries()
    grow(range(11, 15))
    assert queries() == few
