"""The pages of the inventory: empty, with rows, with more rows, and their forms."""

from django.db import connection, transaction
from django.test.utils import CaptureQueriesContext

from tests.webadmin.cluster import OPEN
from tests.webadmin.rig import enrol
from webadmin.accounts.models import Group, User
from webadmin.accounts.tokens import issue_api_token
from webadmin.audit.log import audit
from webadmin.audit.models import AuditEntry
from webadmin.inventory.changes import create_volume, create_vsg
from webadmin.inventory.models import Device, Server, Vsg

EMPTY = {
    "/servers/": "No servers yet.",
    "/vsgs/": "No VSGs yet.",
    "/volumes/": "No volumes yet.",
    "/volumes/?q=%00&vsg=%00&page=x": "No volume matches.",
    "/volumes/_new/": "add a server first.",
    "/laptops/": "No laptops yet.",
    "/laptops/?q=%00": "No laptop matches.",
    "/groups/": "No groups yet.",
    "/files/": "There are no files yet.",
    "/conflicts/": "Nothing to settle.",
    "/servers/_all/upgrade/": "No server has SSH access",
    "/servers/%00/": "There is no such page",
}
LISTS = ["servers", "vsgs", "volumes", "users", "groups", "tokens", "audit", "conflicts"]
PAGES = [
    *(f"/{name}/" for name in [*LISTS, "laptops", "servers/server-1", "volumes/root"]),
    *(f"/api/v1/{name}" for name in [*LISTS, "devices", "ssh-hosts"]),
    *("/", "/users/administrator-1/", "/volumes/_new/", "/files/root/"),
]


def test_an_empty_page_says_what_to_do(client_of):
    client = client_of("administrator")
    for url, text in EMPTY.items():
        assert text in client.get(url, follow=True).text, url


def test_no_page_asks_more_queries_for_more_rows(cluster, client_of, person):
    cluster.launch()
    client, admin = client_of("administrator"), person("administrator")

    def grow(numbers):
        with transaction.atomic():
            for n in numbers:
                user = User.objects.create_user(f"person-{n}")
                user.groups.add(Group.objects.create(name=f"group-{n}"))
                enrol(Device(name=f"laptop-{n}", user=user))
                enrol(Device(name=f"spare-{n}", user=admin))
                server = Server.objects.create(name=f"extra-{n}", addresses=["127.0.0.1:9"])
                create_vsg(f"vsg-{n}", [server])
                create_volume(f"volume-{n}", Vsg.objects.get(name="main"), OPEN, home_of=user)
                issue_api_token(admin, f"token-{n}")
                audit(user, "created", server)
        cluster.settle()

    def queries(url):
        with CaptureQueriesContext(connection) as captured:
            assert client.get(url).status_code == 200, url
        return sum(query["sql"].startswith("SELECT") for query in captured)

    grow(range(1))
    few = {url: queries(url) for url in PAGES}
    grow(range(1, 4))
    assert {url: queries(url) for url in PAGES} == few


def test_each_form_makes_its_change(cluster, client_of, person, queue):
    cluster.launch(servers=2).laptop("laptop-1", "user-1")
    client = client_of("administrator")
    user, secret = person("user"), "a long one 7"
    for url, form, logged in [
        ("groups/_new", {"name": "staff"}, "created group staff"),
        ("groups/staff/edit", {"members": user.pk}, "changed group staff"),
        ("groups/staff/delete", {}, "deleted group staff"),
        ("users/_new", {"username": "new", "role": "viewer"}, "created user new"),
        ("users/new/password", {"password": secret, "again": secret}, "password of user new"),
        ("users/new/home", {"vsg": "main"}, "mounted volume home.new"),
        ("volumes/home.new/unmount", {"path": "/home/new"}, "unmounted volume home.new"),
        ("volumes/home.new/mount", {"path": "/other"}, "mounted volume home.new"),
        ("volumes/root/edit", {"history_days": 1}, "changed volume root"),
        ("vsgs/_new", {"name": "spare", "servers": "server-2"}, "created VSG spare"),
        ("volumes/root/move", {"vsg": "spare"}, "moved volume root"),
        ("vsgs/main/replicas", {"servers": "server-2"}, "changed VSG main"),
        ("servers/server-2/drain", {"replacement": "server-1"}, "changed VSG spare"),
        ("servers/server-2/edit", {"addresses": "127.0.0.1:9"}, "changed server server-2"),
        ("laptops/laptop-1/revoke", {}, "revoked device laptop-1"),
        ("laptops/laptop-1/delete", {}, "deleted device laptop-1"),
    ]:
        assert client.get(f"/{url}/").status_code == 200, url
        assert client.post(f"/{url}/", form).status_code == 302, url
        cluster.settle() if url.endswith("home") else queue.work()
        assert str(AuditEntry.objects.first()).endswith(logged), url
