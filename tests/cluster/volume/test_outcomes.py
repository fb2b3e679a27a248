"""The table of concurrent changes, row by row."""

import pytest

from cluster.volume import acl
from cluster.volume.objects import ConflictKind
from cluster.volume.records import Origin, Remove, Store
from cluster.volume.replica import apply_once, is_behind
from cluster.volume.view import View
from tests.cluster.volume.model import Laptop, Volume, content, start

CONTENT, NAME, REMOVE, MOVE, _ = ConflictKind


def assert_agreed(volume, tree, conflicts=None):
    assert [volume.seen_by(device) for device in "abc"] == [tree] * 3
    assert {path: found[0] for path, found in volume.conflicts().items()} == (conflicts or {})


def test_different_names_both_apply(meet):
    volume, a, b = start({"old": "0"})
    a.write("x", "a")
    a.remove("old")
    b.write("y", "b")
    meet(a, b)
    assert_agreed(volume, {"x": "a", "y": "b"})


def test_content_and_attributes_both_apply(meet):
    volume, a, b = start({"f": "0"})
    a.write("f", "a")
    b.set("f", mode=0o600, xattrs=((b"user.tag", b"red"),))
    meet(a, b)
    assert_agreed(volume, {"f": "a"})
    assert (a.get("f").mode, a.get("f").xattrs) == (0o600, ((b"user.tag", b"red"),))


@pytest.mark.parametrize(
    ("path", "to", "tree"),
    [
        ("d/f", "d/g", {"d": "/", "d/g": "a"}),
        ("d/f", "f", {"d": "/", "f": "a"}),
        ("d", "e", {"e": "/", "e/f": "a"}),
    ],
)
def test_an_edit_follows_a_move(meet, path, to, tree):
    volume, a, b = start({"d": "/", "d/f": "0"})
    a.write("d/f", "a")
    b.rename(path, to)
    meet(a, b)
    assert_agreed(volume, tree)


def test_equal_changes_merge_silently(meet):
    volume, a, b = start({"f": "0", "gone": "1", "old": "2"})
    for laptop in a, b:
        laptop.write("f", "same")
        laptop.write("new", "equal")
        laptop.symlink("link", "f")
        laptop.remove("gone")
        laptop.rename("old", "moved")
    meet(a, b)
    assert_agreed(volume, {"f": "same", "new": "equal", "link": "f", "moved": "2"})


def test_two_directories_under_one_name_become_one(meet):
    volume, a, b = start({})
    made = {}
    for laptop in a, b:
        laptop.mkdir("d")
        laptop.mkdir("d/e")
        laptop.write(f"d/e/{laptop.device}", laptop.device)
        made[laptop] = laptop.get("d").fid
    earlier, later = meet(a, b)
    assert_agreed(volume, {"d": "/", "d/e": "/", "d/e/a": "a", "d/e/b": "b"})
    assert View(volume.state, later.device).alias(made[later]) == made[earlier]


def test_of_one_attribute_set_twice_the_later_wins(meet):
    volume, a, b = start({"f": "0"})
    modes = {a: 0o600, b: 0o755}
    a.set("f", mode=modes[a], uid=7)
    b.set("f", mode=modes[b], gid=8)
    _, later = meet(a, b)
    assert (a.get("f").mode, a.get("f").uid, a.get("f").gid) == (modes[later], 7, 8)
    assert_agreed(volume, {"f": "0"})


def test_grants_to_different_people_both_apply(meet):
    _, a, b = start({})
    a.set_acl("", acl.Grant("user-1", acl.READ))
    b.set_acl("", acl.Grant("user-2", acl.WRITE))
    meet(a, b)
    assert [grant.who for grant in a.get("").acl] == [acl.ANY_USER, "user-1", "user-2"]


def test_two_edits_conflict_and_each_laptop_keeps_its_own_under_the_same_fid(meet):
    volume, a, b = start({"f": "0"})
    fid = a.get("f").fid
    a.write("f", "a")
    b.write("f", "b")
    earlier, later = meet(a, b)
    assert volume.conflicts() == {"f": (CONTENT, [earlier.device, later.device], "0")}
    assert [volume.seen_by(d)["f"] for d in "abc"] == ["a", "b", earlier.device]
    assert a.get("f").fid == b.get("f").fid == fid
    assert (earlier.conflicts["f"].shown, later.conflicts["f"].shown) == (0, 1)


def test_a_conflict_ends_when_both_versions_come_to_be_equal(meet):
    volume, a, b = start({"f": "0"})
    a.write("f", "a")
    b.write("f", "b")
    meet(a, b)
    a.write("f", "b")
    a.sync()
    assert_agreed(volume, {"f": "b"})


def test_a_version_in_conflict_can_be_edited_under_the_files_other_name(meet):
    volume, a, b = start({"f": "0"})
    a.link("f", "g")
    a.sync()
    b.refresh()
    a.write("f", "a")
    b.write("f", "b")
    earlier, later = meet(a, b)
    later.write("g", "again")
    later.sync()
    assert volume.conflicts() == {"f": (CONTENT, [earlier.device, "again"], "0")}
    assert volume.seen_by(later.device) == {"f": "again", "g": "again"}


def test_a_file_in_conflict_under_two_names_shows_the_right_version_under_each():
    volume, a, b = start({"f": "0"})
    a.link("f", "g")
    a.sync()
    b.refresh()
    stale = b.seen("g")
    a.write("f", "a")
    a.sync()
    b.write("f", "b1")
    b.log.append(b.record(Store, stale, content("b2"), 0))
    b.sync()
    assert volume.seen_by("b") == {"f": "b1", "g": "b2"}


def test_a_laptop_that_lacks_a_files_other_directory_can_replay_a_stale_record():
    _, a = start({"d": "/", "d/f": "0"}, "a")
    a.link("d/f", "g")
    seen = a.seen("d/f")
    del a.cache.names[seen.place], a.cache.objects[seen.place.directory]
    a.do(Remove, seen)
    assert a.get("g").links == (a.place("g"),)


def test_two_files_under_one_name_conflict(meet):
    volume, a, b = start({})
    a.write("f", "a")
    b.write("f", "b")
    earlier, later = meet(a, b)
    assert volume.conflicts() == {"f": (NAME, [earlier.device, later.device], None)}
    assert [volume.seen_by(d) for d in "abc"] == [{"f": "a"}, {"f": "b"}, {"f": earlier.device}]


def test_a_file_and_a_directory_under_one_name_conflict(meet):
    volume, a, b = start({})
    a.write("x", "a")
    b.mkdir("x")
    b.write("x/f", "b")
    earlier, _ = meet(a, b)
    assert volume.conflicts()["x"][0] is NAME
    assert [volume.seen_by(d) for d in "ab"] == [{"x": "a"}, {"x": "/", "x/f": "b"}]
    assert volume.seen_by("c") == volume.seen_by(earlier.device)


def test_an_edit_outlives_a_remove(meet):
    volume, a, b = start({"f": "0"})
    a.write("f", "a")
    b.remove("f")
    meet(a, b)
    assert_agreed(volume, {"f": "a"}, {"f": REMOVE})


def test_a_moved_file_outlives_a_remove(meet):
    volume, a, b = start({"f": "0"})
    a.rename("f", "g")
    b.remove("f")
    meet(a, b)
    assert_agreed(volume, {"g": "0"}, {"g": REMOVE})


def test_a_change_of_attributes_does_not_outlive_a_remove(meet):
    volume, a, b = start({"f": "0"})
    a.set("f", mode=0o600)
    b.remove("f")
    meet(a, b)
    assert_agreed(volume, {})


DEEP = {"d": "/", "d/e": "/", "d/e/f": "0", "d/e/sibling": "1", "d/uncle": "2"}


@pytest.mark.parametrize("path", ["d/e/f", "d/e/new"])
def test_new_data_keeps_its_ancestors_but_not_its_siblings(meet, path):
    volume, a, b = start(DEEP)
    a.write(path, "a")
    for old in reversed(DEEP):
        b.remove(old)
    meet(a, b)
    assert_agreed(volume, {"d": "/", "d/e": "/", path: "a"}, {path: REMOVE})


@pytest.mark.parametrize(("traces_expired", "tree"), [
    (False, {"d": "/", "d/e": "/", "d/e/f": "a"}),
    (True, {"f": "a"}),
])  # fmt: skip
def test_an_edit_lives_after_history_has_expired(traces_expired, tree):
    volume, a, b = start(DEEP)
    a.write("d/e/f", "a")
    for old in reversed(DEEP):
        b.remove(old)
    b.sync()
    volume.expire(traces_expired)
    a.sync()
    assert_agreed(volume, tree, {max(tree): REMOVE})


def test_a_move_cannot_bring_back_bytes_that_have_expired():
    volume, a, b = start({"f": "0"})
    a.rename("f", "g")
    b.remove("f")
    b.sync()
    volume.expire()
    a.sync()
    assert_agreed(volume, {})


def test_of_two_moves_the_earlier_applies(meet):
    volume, a, b = start({"f": "0"})
    a.rename("f", "a")
    b.rename("f", "b")
    earlier, _ = meet(a, b)
    assert_agreed(volume, {earlier.device: "0"}, {earlier.device: MOVE})


def test_of_moves_that_would_form_a_cycle_the_earlier_applies(meet):
    volume, a, b = start({"a": "/", "a/f": "1", "b": "/", "b/g": "2"})
    a.rename("a", "b/a")
    b.rename("b", "a/b")
    earlier, later = meet(a, b)
    trees = {
        a: {"b": "/", "b/g": "2", "b/a": "/", "b/a/f": "1"},
        b: {"a": "/", "a/f": "1", "a/b": "/", "a/b/g": "2"},
    }
    assert_agreed(volume, trees[earlier], {later.device: MOVE})


def test_a_record_applies_once():
    volume, a = start({"f": "0"}, "a")
    a.write("f", "1")
    a.write("f", "2")
    first = a.log[0]
    a.send()
    digest = volume.state.rows.digest()
    assert apply_once(volume.state, first, Origin("a", "a")) is None
    assert volume.state.rows.digest() == digest


def test_a_replica_knows_when_it_lacks_what_a_record_builds_on():
    volume = Volume()
    a = Laptop(volume, "a")
    a.mkdir("d")
    a.write("d/f", "1")
    a.write("d/f", "2")
    a.write("d/f", "3")
    while a.log:
        behind = [is_behind(volume.state, record) for record in a.log]
        assert behind == [False] + [True] * (len(a.log) - 1)
        a.send_one()
