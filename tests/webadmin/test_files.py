"""Browsing real volumes, within each person's rights."""

import random
import re
from html import unescape

import pytest

from cluster.volume import acl
from cluster.volume.objects import Kind
from cluster.volume.records import TakeSnapshot
from webadmin.accounts.models import Group
from webadmin.audit.models import AuditEntry
from webadmin.files import browsing
from webadmin.files.link import VolumeLink
from webadmin.files.sessions import Sessions
from webadmin.inventory.models import Volume

AWKWARD = [b"\xff\xfe", b"two\nlines", b"<script>alert(1)", b"x" * 255, b"a", b"A", b'% +&#?"\\']


@pytest.fixture
def laptop(cluster):
    return cluster.launch().laptop("laptop-1", "owner")


def take_snapshot(name):
    with Sessions() as sessions:
        link = VolumeLink(sessions, Volume.objects.get(name="root"))
        link.submit([TakeSnapshot(*link.change(), name)])


def links(page, pattern):
    return [unescape(url) for url in re.findall(f'href="([^"]*{pattern}[^"]*)"', page.text)]


def test_awkward_names_stay_text_and_lead_to_their_own_bytes(laptop, client_of, api):
    for name in AWKWARD:
        laptop.create(name, b"<html>" + name)
    laptop.create(b"link", kind=Kind.SYMLINK, target=b"<script>\xff")
    client = client_of("user")
    page = client.get("/files/", follow=True)
    assert "<script>" not in page.text
    assert all(text in page.text for text in (r"\xff\xfe", r"two\nlines", "&lt;script&gt;alert"))
    bodies = []
    for url in links(page, r"root/\?path="):
        for download in links(client.get(url), "download"):
            response = client.get(download)
            assert response["Content-Type"] == "application/octet-stream"
            assert response["Content-Disposition"].startswith("attachment")
            assert response["X-Content-Type-Options"] == "nosniff"
            bodies.append(response.getvalue())
    assert bodies == [b"<html>" + name for name in sorted(AWKWARD)]
    files = [each for each in api("user").items("volumes/root/files") if each["kind"] == "file"]
    urls = (f"/api/v1/volumes/root/content?path={each['quoted_path']}" for each in files)
    assert [client.get(url).getvalue() for url in urls] == bodies


def test_a_large_file_arrives_whole_and_a_long_directory_page_by_page(laptop, api, monkeypatch):
    data = random.Random(1).randbytes(3_000_000) + bytes(1_000_000)
    for name, content in {b"big": data, b"empty": b"", b"m\xff": b"", b"z": b""}.items():
        laptop.create(name, content)
    call = api("user")
    assert call.client.get("/files/root/download/?path=big").getvalue() == data
    assert call.client.get("/files/root/download/?path=empty").getvalue() == b""
    monkeypatch.setattr(browsing, "ENTRIES_PER_PAGE", 3)
    first = call("GET volumes/root/files")
    second = call(f"GET volumes/root/files?after={first['next']}")
    assert (first["count"], second["items"][0]["name"], second["next"]) == (3, "z", None)
    (following,) = links(call.client.get("/files/root/"), "after=")
    assert links(call.client.get(following), r"root/\?path=") == ["/files/root/?path=/z"]


def test_history_and_snapshots_give_earlier_bytes(laptop, api):
    laptop.create(b"notes", b"one")
    take_snapshot("monday")
    laptop.store(b"notes", b"two")
    laptop.remove(b"notes")
    call = api("user")
    client = call.client
    downloads = links(client.get("/files/root/history/"), "download")
    assert [client.get(url).getvalue() for url in downloads] == [b"two", b"one"]
    assert [each["removed"] for each in call.items("volumes/root/history")] == [True, False]
    assert [each["name"] for each in call.items("volumes/root/snapshots")] == ["monday"]
    (snapshot,) = links(client.get("/files/root/snapshots/"), "monday")
    (file,) = links(client.get(snapshot), "path=/notes")
    assert client.get(links(client.get(file), "download")[0]).getvalue() == b"one"


def test_only_administrators_pass_an_acl(laptop, client_of, person):
    laptop.create(b"private", kind=Kind.DIRECTORY)
    laptop.create(b"private/open", kind=Kind.DIRECTORY)
    laptop.create(b"private/secret", b"old")
    take_snapshot("before")
    laptop.store(b"private/secret", b"new")
    admin = client_of("administrator")
    (past,) = links(admin.get("/files/root/history/?path=private"), "download")
    listing = ["/files/root/?path=private", "/files/root/?path=private/open"]
    listing += ["/files/root/history/?path=private", "/files/root/?path=private&snapshot=before"]
    listing += ["/api/v1/volumes/root/files?path=private"]
    reading = [past, "/api/v1/volumes/root/content?path=private/secret"]
    reading += ["/files/root/download/?path=private/secret&snapshot=before"]

    def statuses(client):
        def status(url):
            response = client.get(url)
            response.close()
            return response.status_code

        return set(map(status, listing)), set(map(status, reading))

    person("user").groups.add(Group.objects.create(name="staff"))
    laptop.set_acl(
        b"private",
        acl.Grant("staff", acl.LOOKUP | acl.READ),
        acl.Grant("user-1", acl.READ, negative=True),
    )
    assert statuses(client_of("user")) == ({200}, {403})
    assert statuses(client_of("operator")) == ({403}, {403})
    assert statuses(admin) == ({200}, {200})


def test_an_acl_is_edited_by_whoever_may_administer_it(laptop, api):
    laptop.create(b"team", kind=Kind.DIRECTORY)
    user, url = api("user"), "/files/root/acl/?path=team"
    assert "No user or group is named" in user.client.post(url, {"who": "x", "rights": 1}).text
    assert "at least one right" in user.client.post(url, {"who": "owner"}).text
    user.client.post(url, {"who": "owner", "rights": [acl.READ, acl.LOOKUP]})
    user.client.post(url, {"who": acl.ANY_USER})
    assert laptop.find(b"team").acl == (acl.Grant("owner", acl.READ | acl.LOOKUP),)
    assert AuditEntry.objects.first().before == {acl.ANY_USER: "rlidwka"}
    line, route = {"who": "user-1", "rights": "all"}, "PATCH volumes/root/acl?path=team"
    assert "does not let you administer" in user.refusal(route, line, 403)
    assert "does not let you administer" in user.client.post(url, {**line, "rights": 1}).text
    assert "rights: 'x' names no rights" in api().refusal(route, {**line, "rights": "x"})
    api()(route, line)
    assert user.items("volumes/root/acl?path=team")[1]["rights"] == "rlidwka"


def test_a_bad_path_or_an_absent_server_is_explained(cluster, laptop, client_of, expect_warning):
    expect_warning("Service Unavailable")
    laptop.create(b"file", b"x")
    client = client_of("user")
    for query, status, cause in [
        ("?path=../x", 400, "That is not a path"),
        ("?path=a%00b", 400, "That is not a path"),
        ("?path=" + "a/" * 3000, 400, "longer than 4096"),
        ("?path=absent", 404, "There is no /absent"),
        ("?path=file/x", 404, "/file is not a directory"),
        ("?snapshot=absent", 404, "no snapshot named"),
        ("download/", 404, "no such file"),
        ("download/?path=file&version=00", 404, "no such file"),
    ]:
        response = client.get(f"/files/root/{query}")
        assert (response.status_code, cause in response.text) == (status, True), query
    cluster.stop("server-1")
    assert "No server of the volume root answers" in client.get("/files/root/").text
    assert client.get("/api/v1/volumes/root/files").status_code == 503
