"""No device ever sees a database with the journal of another version."""

import pytest

from cluster.volume.objects import ConflictKind
from tests.cluster.volume.model import start

A_SEES = {"db": "0", "db-wal": "wal a"}


def checkpoint(laptop, text):
    """A whole session in WAL mode."""
    laptop.write("db-wal", f"wal {text}")
    laptop.write("db", text)
    laptop.remove("db-wal")


def diverge(meet, tree=None):
    volume, a, b = start(tree or {"db": "0"})
    a.write("db-wal", "wal a")
    checkpoint(b, "b")
    meet(a, b)
    return volume, a, b


@pytest.mark.parametrize("tree", [{"db": "0"}, {"db": "0", "db-wal": "wal 0"}])
def test_a_commit_that_is_only_in_the_journal_keeps_its_database(meet, tree):
    volume, _, _ = diverge(meet, tree)
    assert (volume.seen_by("a"), volume.seen_by("b")) == (A_SEES, {"db": "b"})
    assert volume.seen_by("c") in (A_SEES, {"db": "b"})
    kind, versions, base = volume.conflicts()["db"]
    assert (kind, sorted(versions), base) == (ConflictKind.CONTENT, ["0", "b"], "0")


def test_both_laptops_go_on_committing(meet):
    volume, a, b = diverge(meet)
    a.write("db-wal", "wal a2")
    b.write("db-wal", "wal b2")
    meet(a, b)
    assert volume.seen_by("a") == {"db": "0", "db-wal": "wal a2"}
    assert volume.seen_by("b") == {"db": "b", "db-wal": "wal b2"}
    checkpoint(a, "a3")
    a.sync()
    assert volume.seen_by("a") == {"db": "a3"}
    assert volume.seen_by("b") == {"db": "b", "db-wal": "wal b2"}


def test_two_journals_of_one_database_stay_apart_through_a_checkpoint(meet):
    volume, a, b = start({"db": "0"})
    a.write("db-wal", "wal a")
    b.write("db-wal", "wal b")
    meet(a, b)
    checkpoint(b, "b")
    b.sync()
    assert (volume.seen_by("a"), volume.seen_by("b")) == (A_SEES, {"db": "b"})


def test_a_rollback_journal_shows_only_with_its_database(meet):
    volume, a, b = start({"db": "0"})
    a.write("db-journal", "undo a")
    a.write("db", "a")
    b.write("db", "b")
    meet(a, b)
    assert volume.seen_by("a") == {"db": "a", "db-journal": "undo a"}
    assert volume.seen_by("b") == {"db": "b"}


def test_laptops_that_take_turns_never_conflict():
    volume, a, b = start({"db": "0"})
    a.write("db-wal", "wal a")
    a.sync()
    b.refresh()
    b.write("db", "b")
    b.remove("db-wal")
    b.sync()
    assert (volume.seen_by("a"), volume.conflicts()) == ({"db": "b"}, {})


@pytest.mark.parametrize(
    ("keep", "aside", "tree"),
    [
        ("0", None, A_SEES),
        ("b", None, {"db": "b"}),
        ("b", {"0": "old"}, {"db": "b", "old": "0", "old-wal": "wal a"}),
        ("0", {"b": "old"}, {**A_SEES, "old": "b"}),
    ],
)
def test_a_repair_sends_journals_where_their_database_goes(meet, keep, aside, tree):
    volume, a, _ = diverge(meet)
    a.repair("db", keep, aside=aside)
    a.sync()
    assert [volume.seen_by(device) for device in "abc"] == [tree] * 3
    assert volume.conflicts() == {}


def test_a_database_is_not_its_own_journal(meet):
    volume, a, b = start({})
    a.write("db", "a")
    a.link("db", "db-wal")
    b.write("db", "b")
    meet(a, b)
    b.repair("db", "b")
    b.sync()
    assert volume.seen_by("a") == {"db": "b", "db-wal": "a"}


def test_a_directory_is_no_companion(meet):
    volume, a, b = start({"db": "0", "db-journal": "/"})
    a.write("db", "a")
    b.write("db", "b")
    meet(a, b)
    assert all("db-journal" in volume.seen_by(device) for device in "abc")
