"""The inbox, on conflicts that two laptops really made."""

import pytest

from cluster.server.certification import trial
from cluster.volume import acl
from cluster.volume.objects import Kind
from cluster.volume.reads import ReadName
from cluster.volume.records import Create, Transaction
from webadmin.audit.models import AuditEntry
from webadmin.conflicts.texts import Texts

BASE, TOP_EDIT, END_EDIT = b"a\nb\nc\nd\n", b"A\nb\nc\nd\n", b"a\nb\nc\nD\n"


class Rivals:
    def __init__(self, cluster, call):
        self.first = cluster.launch().laptop("laptop-1", "user-1")
        self.second = cluster.laptop("laptop-2", "user-2")
        self.call = call

    def clash(self, path, first=TOP_EDIT, second=END_EDIT):
        self.first.create(path, BASE)
        seen = self.second.seen(path)
        self.first.store(path, first)
        self.second.store(path, second, seen)

    def files(self):
        listed = self.call.items("volumes/root/files")
        get = self.call.client.get
        return {
            each["name"]: get(f"/files/root/download/?path={each['quoted_path']}").getvalue()
            for each in listed
            if each["kind"] == "file"
        }

    def settle(self, keep_by_path, call=None):
        decisions = [
            {"volume": "root", "id": each["id"], "keep": keep}
            for each in self.call.items("conflicts")
            if (keep := keep_by_path.get(each["path"]))
        ]
        return (call or self.call)("POST conflicts/settle", {"decisions": decisions})


@pytest.fixture
def rivals(cluster, api):
    return Rivals(cluster, api())


def test_either_both_or_a_merge_can_be_kept(rivals):
    keep = {"/1": "first", "/2": "2", "/both.txt": "both", "/last": "last", "/merge": "merge"}
    for path in keep:
        rivals.clash(path[1:].encode())
    rivals.first.create(b"both.laptop-2.txt", b"taken")
    listed = rivals.call("GET conflicts?limit=1&offset=2")
    (conflict,) = listed["items"]
    assert (listed["count"], conflict["path"], conflict["kind"]) == (5, "/both.txt", "content")
    assert [side["device"] for side in conflict["versions"]] == ["laptop-1", "laptop-2"]
    assert rivals.settle(keep) == {"settled": 5, "failures": []}
    assert rivals.files() == {
        "1": TOP_EDIT,
        "2": END_EDIT,
        "both.txt": TOP_EDIT,
        "both.laptop-2.txt": b"taken",
        "both.laptop-2-2.txt": END_EDIT,
        "last": END_EDIT,
        "merge": b"A\nb\nc\nD\n",
    }
    assert AuditEntry.objects.filter(action="settled").count() == 5


def test_in_bulk_what_cannot_be_merged_is_named_and_stays(rivals):
    rivals.clash(b"fits")
    rivals.clash(b"binary", b"\0one", b"\0two")
    rivals.clash(b"clashes", b"one\n", b"two\n")
    chosen = [f"root:{each['id']}:{each['seen']}" for each in rivals.call.items("conflicts")]
    form = {"conflict": [*chosen, "nonsense"], "keep": "merge"}
    page = rivals.call.client.post("/conflicts/_settle/", form, follow=True).text
    for text in (
        "Settled 1 conflict.",
        "/binary: It is not text",
        "clash in 1 place",
        "no such vol",
    ):
        assert text in page
    assert [each["path"] for each in rivals.call.items("conflicts")] == ["/binary", "/clashes"]


def test_a_page_compares_hostile_texts_and_takes_a_merge_made_by_hand(rivals):
    rivals.clash(b"<script>\xff\n", b"<script>one</textarea>\n", b"two\n")
    (conflict,) = rivals.call.items("conflicts")
    client, url = rivals.call.client, f"/conflicts/root/{conflict['id']}/"
    page = client.get(url).text
    assert "<script>" not in page + client.get("/conflicts/").text
    assert 'class="left">&lt;script&gt;one' in page
    assert [client.get(f"{url}{n}/").getvalue() for n in (0, 2)] == [BASE, b"two\n"]
    assert client.get(f"{url}3/").status_code == 404
    form = {"keep": "text", "seen": conflict["seen"]}
    page = client.post(url, {**form, "text": "<<<<<<< my work"}).text
    assert "still has a" in page and "&lt; my work</textarea>" in page
    client.post(url, {**form, "text": "one\r\ntwo\r\n"})
    assert rivals.files() == {r"<script>\xff\n": b"one\ntwo\n"}


def test_a_version_saved_since_the_page_was_shown_is_not_dropped(rivals):
    rivals.clash(b"notes")
    (conflict,) = rivals.call.items("conflicts")
    rivals.second.store(b"notes", b"newer")
    client, url = rivals.call.client, f"/conflicts/root/{conflict['id']}/"
    assert "changed meanwhile" in client.post(url, {"keep": 1, "seen": conflict["seen"]}).text
    assert client.get(f"{url}2/").getvalue() == b"newer"


def test_a_report_is_accepted_and_a_directory_with_files_is_never_dropped(rivals):
    rivals.first.create(b"kept", BASE)
    seen = rivals.second.seen(b"kept")
    rivals.first.remove(b"kept")
    rivals.second.store(b"kept", END_EDIT, seen)
    rivals.first.create(b"name", kind=Kind.DIRECTORY)
    rivals.first.create(b"name/inside", b"x")
    rivals.second.create(b"name", b"file")
    for each in rivals.call.items("conflicts"):
        assert rivals.call.client.get(f"/conflicts/root/{each['id']}/").status_code == 200
    assert rivals.settle({"/kept": "merge", "/name": "2"})["settled"] == 2
    assert rivals.files() == {"kept": END_EDIT, "name": b"file"}
    assert rivals.first.find(b"name.laptop-1/inside")


def test_a_transactions_stale_output_is_explained_and_accepted(rivals, monkeypatch):
    monkeypatch.setattr(trial, "holds", lambda view, read: True)  # as if it had not heard yet
    rivals.first.create(b"header")
    laptop, link = rivals.second, rivals.second.link
    made = Create(*link.change(), laptop.place(b"output"), link.writer.fid(), Kind.FILE, 0o644)
    link.submit([Transaction(*link.change(), (ReadName(laptop.place(b"header")),), (made,))])
    (conflict,) = rivals.call.items("conflicts")
    assert (conflict["path"], conflict["kind"]) == ("/output", "stale")
    page = rivals.call.client.get(f"/conflicts/root/{conflict['id']}/").text
    assert "It was run by user-2 on laptop-2" in page
    assert rivals.settle({"/output": "first"})["settled"] == 1
    assert rivals.call.items("conflicts") == []


def test_a_plain_user_gets_only_what_the_acl_gives(rivals, api, cluster):
    rivals.first.create(b"team", kind=Kind.DIRECTORY)
    rivals.clash(b"team/plan", b"secret one", b"secret two")
    (conflict,) = rivals.call.items("conflicts")
    user, url = api("viewer"), f"/conflicts/root/{conflict['id']}/"

    def allow(letters):
        grants = acl.Grant("user-1", acl.ALL), acl.Grant("viewer-1", acl.parse_rights(letters))
        rivals.first.set_acl(b"team", *grants)
        page, download = user.client.get(url), user.client.get(f"{url}1/")
        download.close()
        return (
            len(user.items("conflicts")),
            "secret" in page.text,
            download.status_code,
            rivals.settle({"/team/plan": "both"}, user)["settled"],
        )

    assert allow("rwi") == (0, False, 404, 0)
    assert allow("lwi") == (1, False, 403, 0)
    assert allow("rli") == allow("rlw") == (1, True, 200, 0)
    assert allow("rlwi") == (1, True, 200, 1)
    cluster.stop("server-1")
    assert user("GET conflicts")["unavailable"] == ["root"]
    assert "No server answers for root" in user.client.get("/conflicts/").text


@pytest.mark.parametrize(
    ("text", "is_offered"),
    [
        (b"a\r\nb\r\n", True),
        (b"\na", True),
        (b"a\r\nb\n", False),
        (b"a\rb", False),
        (b"\xff", False),
    ],
)
def test_a_text_field_is_offered_only_if_it_would_keep_the_bytes(text, is_offered):
    assert (Texts(text, [text, text], ["a", "b"]).draft() is not None) == is_offered
