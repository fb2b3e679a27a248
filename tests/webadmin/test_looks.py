"""Every administration page in Chromium, empty and full. SCREENSHOTS names a folder for them."""

# ruff: noqa: F811

import pytest
from django.core.management import call_command

from cluster.volume.objects import Kind
from tests.browser.conftest import browser, inspect, page, page_errors  # noqa: F401
from tests.webadmin.test_files import AWKWARD, take_snapshot
from webadmin.inventory.polling import poll_servers

pytestmark = pytest.mark.soak

LISTS = ["", "files", "conflicts", "servers", "vsgs", "volumes", "laptops", "groups", "audit"]
OTHERS = """
    users users/user-1 users/_new users/user-1/edit users/user-1/delete users/user-2/home
    groups/_new tokens tokens/_new password laptops/laptop-1 laptops/laptop-1/revoke
    laptops/_new/command servers/server-1 servers/server-3 servers/server-3/drain
    servers/_new/command servers/_all/upgrade servers/server-1/logs vsgs/main/replicas
    volumes/root volumes/root/edit volumes/root/move volumes/projects/delete
    files/root/history files/root/snapshots files/root/acl files/projects
"""


@pytest.fixture(scope="module", autouse=True)
def orm_beside_playwright(django_db_setup):
    """Playwright's event loop runs in the test's thread."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "1")
        yield


@pytest.fixture
def visit(live_server, client_of, page, inspect, settings):
    name = settings.SESSION_COOKIE_NAME
    url = live_server.url.replace("localhost", "127.0.0.1")
    cookie = {"name": name, "value": client_of("administrator").cookies[name].value, "url": url}
    page.context.add_cookies([cookie])

    def visit(label, path):
        assert page.goto(f"{url}/{path}").ok, path
        inspect(label)

    return visit


def test_empty_pages_fit_a_phone(visit):
    for name in LISTS:
        visit(f"empty-{name}", name)


def test_full_pages_fit_a_phone(cluster, api, visit):
    call_command("loaddata", "roles", verbosity=0)
    first = cluster.launch(servers=3).laptop("laptop-1", "user-1")
    second, call = cluster.laptop("laptop-2", "user-2"), api()
    call("POST groups", {"name": "staff", "members": ["user-1", "user-2"]})
    call("POST vsgs", {"name": "pair", "servers": ["server-2", "server-1"]})
    volume = {"name": "projects", "vsg": "pair", "mount_at": "/projects", "quota_bytes": 1 << 34}
    call("POST volumes", volume)
    call("POST users/user-1/home", {"vsg": "main"})
    call("PATCH volumes/root/acl", {"who": "staff", "rights": "da", "negative": True})
    first.create(b"papers", kind=Kind.DIRECTORY)
    for name in AWKWARD[:4]:
        first.create(name, name)
    first.create(b"plan.md", b"# Plan\n\nLeave on Monday.\nBring maps.\n")
    take_snapshot("monday")
    seen = second.seen(b"plan.md")
    first.store(b"plan.md", b"# Plan\n\nLeave on Tuesday.\nBring maps.\n")
    second.store(b"plan.md", b"# Plan\n\nLeave on Friday.\nBring maps.\nAnd a tent.\n", seen)
    cluster.settle()
    cluster.stop("server-3")
    first.create(b"latest", kind=Kind.SYMLINK, target=b"plan.md")
    poll_servers()
    for path in LISTS + OTHERS.split():
        visit("full-" + path.replace("/", "-"), path)
    visit("full-file", "files/root/?path=plan.md")
    visit("full-conflict", f"conflicts/root/{call.items('conflicts')[0]['id']}/")
