"""However programs save a file, and however their steps interleave, it counts as an edit."""

from itertools import product

import pytest

from cluster.volume.objects import ConflictKind
from tests.cluster.volume.model import interleavings, start

CONTENT, NAME, REMOVE, MOVE, _ = ConflictKind


def in_place(laptop, text):
    laptop.write("f", text)


def rename_over(laptop, text):
    laptop.write("f.tmp", text, laptop.get("f").mode)
    laptop.rename("f.tmp", "f")


def keep_backup(laptop, text):
    mode = laptop.get("f").mode
    laptop.rename("f", "f~")
    laptop.write("f", text, mode)


def drop_backup(laptop, text):
    keep_backup(laptop, text)
    laptop.remove("f~")


def unlink_and_create(laptop, text):
    mode = laptop.get("f").mode
    laptop.remove("f")
    laptop.write("f", text, mode)


STYLES = [in_place, rename_over, keep_backup, drop_backup, unlink_and_create]
each_style = pytest.mark.parametrize("save", STYLES)
each_pair = pytest.mark.parametrize(("save_a", "save_b"), list(product(STYLES, STYLES)))


def races(work):
    """The volume and laptop A after `work(a, b)`, for each order in which the steps can arrive."""
    _, a, b = start({"f": "0"})
    work(a, b)
    for order in interleavings(len(a.log), len(b.log)):
        volume, a, b = start({"f": "0"})
        work(a, b)
        for device in order:
            (a if device == "a" else b).send_one()
        a.refresh()
        yield order, volume, a


def without_backup(found, *styles):
    return {
        path: value for path, value in found.items() if path != "f~" or keep_backup not in styles
    }


def assert_one_conflict(volume, texts, styles, order=""):
    conflicts = without_backup(volume.conflicts(), *styles)
    found = {path: (kind, sorted(shown), base) for path, (kind, shown, base) in conflicts.items()}
    assert found == {"f": (CONTENT, texts, "0")}, order
    for device, text in zip("ab", texts, strict=True):
        assert without_backup(volume.seen_by(device), *styles) == {"f": text}, order


@each_pair
def test_two_saves_give_one_conflict_with_the_true_base(save_a, save_b):
    for order, volume, _ in races(lambda a, b: (save_a(a, "a"), save_b(b, "b"))):
        assert_one_conflict(volume, ["a", "b"], (save_a, save_b), order)
        assert list(volume.conflicts()) == ["f"], order
        assert volume.seen_by("c").get("f~", "0") == "0", order


@each_pair
def test_two_saves_of_the_same_bytes_merge(meet, save_a, save_b):
    volume, a, b = start({"f": "0"})
    save_a(a, "same")
    save_b(b, "same")
    meet(a, b)
    assert volume.conflicts() == {}
    assert without_backup(volume.seen_by("a"), save_a, save_b) == {"f": "same"}


@each_pair
@pytest.mark.parametrize("hear", [True, False])
def test_saving_again_keeps_one_conflict_and_its_holder(save_a, save_b, hear):
    volume, a, b = start({"f": "0"})
    for turn in "123":
        for laptop, save in (a, save_a), (b, save_b):
            save(laptop, laptop.device + turn)
            laptop.send()
            assert volume.seen_by("c")["f"] == f"a{turn}"
        assert_one_conflict(volume, [f"a{turn}", f"b{turn}"], (save_a, save_b))
        if hear:
            a.refresh()
            b.refresh()


@each_style
@pytest.mark.parametrize("saves", [1, 3])
def test_saves_follow_a_rename(meet, save, saves):
    volume, a, b = start({"f": "0"})
    for turn in range(1, saves + 1):
        save(a, f"a{turn}")
    b.rename("f", "g")
    meet(a, b)
    assert without_backup(volume.seen_by("a"), save) == {"g": f"a{saves}"}
    assert volume.conflicts() == {}


@each_style
def test_a_rename_in_the_middle_of_a_save_applies_or_is_reported(save):
    for order, volume, _ in races(lambda a, b: (save(a, "a"), b.rename("f", "g"))):
        tree = without_backup(volume.seen_by("a"), save)
        assert tree == {"g": "a"} or (tree == {"f": "a"} and list(volume.conflicts()) == ["f"]), (
            order
        )


@each_style
def test_a_save_keeps_a_concurrent_change_of_mode(save):
    for order, volume, a in races(lambda a, b: (save(a, "a"), b.set("f", mode=0o755))):
        assert without_backup(volume.seen_by("a"), save) == {"f": "a"}, order
        assert (a.get("f").mode, volume.conflicts()) == (0o755, {}), order


@each_style
def test_a_save_outlives_a_remove_and_is_reported(save):
    for order, volume, _ in races(lambda a, b: (save(a, "a"), b.remove("f"))):
        assert without_backup(volume.seen_by("b"), save) == {"f": "a"}, order
        assert volume.conflicts() == {"f": (REMOVE, ["a"], None)}, order


def test_a_rotated_log_keeps_what_its_own_laptop_adds_to_it():
    volume, a = start({"f": "0"}, "a")
    a.rename("f", "f.1")
    a.write("f.1", "01")
    a.set("f.1", mode=0o400)
    a.write("f", "2")
    a.sync()
    assert (volume.seen_by("b"), a.get("f").mode) == ({"f": "2", "f.1": "01"}, 0o644)


def commit(laptop):
    """As git does: objects are linked into place, and a branch is replaced through its lock."""
    laptop.mkdir("objects")
    for name in "shared", laptop.device:
        laptop.write(f"objects/tmp-{laptop.device}", f"blob {name}")
        laptop.link(f"objects/tmp-{laptop.device}", f"objects/{name}")
        laptop.remove(f"objects/tmp-{laptop.device}")
    laptop.write("f.lock", laptop.device)
    laptop.rename("f.lock", "f")


@pytest.mark.parametrize("order", ["a" * 9 + "b" * 9, "ab" * 9, "ab" * 8 + "ba"])
def test_two_commits_conflict_only_in_the_branch(order):
    volume, a, b = start({"f": "0"})
    commit(a)
    commit(b)
    for device in order:
        (a if device == "a" else b).send_one()
    objects = {f"objects/{name}": f"blob {name}" for name in ("shared", "a", "b")}
    for device in "ab":
        assert volume.seen_by(device) == {"f": device, "objects": "/", **objects}
    assert [(path, c[0], c[2]) for path, c in volume.conflicts().items()] == [("f", CONTENT, "0")]


def test_empty_lock_files_leave_nothing_behind():
    def lock(*laptops):
        for laptop in laptops:
            laptop.write("f.lock", "")
            laptop.remove("f.lock")

    for order, volume, _ in races(lock):
        assert (volume.seen_by("a"), volume.conflicts()) == ({"f": "0"}, {}), order
