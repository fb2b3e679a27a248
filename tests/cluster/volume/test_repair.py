import pytest

from cluster.volume.objects import ConflictKind
from tests.cluster.volume.model import Laptop, start, text
from tests.cluster.volume.test_saving import in_place, rename_over


@pytest.fixture(params=[in_place, rename_over])
def conflict(request):
    volume, a, b = start({"f": "0"})
    request.param(a, "a")
    request.param(b, "b")
    a.send()
    b.sync()
    a.refresh()
    return volume, a, b


def assert_settled(volume, tree):
    assert [volume.seen_by(device) for device in "abc"] == [tree] * 3
    assert volume.conflicts() == {}


REPAIRS = [
    ({"keep": "a"}, {"f": "a"}),
    ({"keep": "b"}, {"f": "b"}),
    ({"keep": "a", "aside": {"b": "f.b"}}, {"f": "a", "f.b": "b"}),
    ({"keep": "b", "aside": {"a": "f.a"}}, {"f": "b", "f.a": "a"}),
    ({"keep": "a", "merged": "ab"}, {"f": "ab"}),
    ({"keep": "b", "merged": "ab"}, {"f": "ab"}),
]


@pytest.mark.parametrize(("how", "tree"), REPAIRS)
@pytest.mark.parametrize("devices", ["a", "b", "c", "ab"])
def test_any_laptop_settles_a_conflict_and_equal_repairs_agree(conflict, how, tree, devices):
    volume, a, b = conflict
    laptops = [{"a": a, "b": b}.get(device) or Laptop(volume, device) for device in devices]
    for laptop in laptops:
        laptop.repair("f", **how)
        laptop.send()
    assert_settled(volume, tree)


@pytest.mark.parametrize(("keep", "dropped"), ["ab", "ba"])
def test_a_dropped_version_goes_to_history(conflict, keep, dropped):
    volume, a, _ = conflict
    a.repair("f", keep)
    a.sync()
    assert dropped in [text(past.object.content) for past in volume.state.history(a.place("f"))]


@pytest.mark.parametrize("keep", "ab")
def test_a_file_edited_in_place_keeps_its_fid(meet, keep):
    _, a, b = start({"f": "0"})
    fid = a.get("f").fid
    a.write("f", "a")
    b.write("f", "b")
    meet(a, b)
    a.repair("f", keep)
    a.sync()
    assert a.get("f").fid == fid


def test_opposing_repairs_reopen_the_conflict(conflict, meet):
    volume, a, b = conflict
    a.repair("f", "a")
    b.repair("f", "b")
    meet(a, b)
    assert sorted(volume.conflicts()["f"][1]) == ["a", "b"]
    assert [volume.seen_by(device) for device in "ab"] == [{"f": "a"}, {"f": "b"}]


def test_different_merges_conflict(conflict, meet):
    volume, a, b = conflict
    a.repair("f", "a", merged="ab")
    b.repair("f", "b", merged="ba")
    meet(a, b)
    assert sorted(volume.conflicts()["f"][1]) == ["ab", "ba"]


@pytest.mark.parametrize("save", [in_place, rename_over])
def test_an_edit_of_the_dropped_version_stays_in_conflict(conflict, meet, save):
    volume, a, b = conflict
    a.repair("f", "a")
    save(b, "b2")
    meet(a, b)
    assert volume.conflicts()["f"][:2] == (ConflictKind.CONTENT, ["a", "b2"])


@pytest.mark.parametrize("save", [in_place, rename_over])
def test_an_edit_of_the_kept_version_is_not_lost(conflict, meet, save):
    volume, a, b = conflict
    a.repair("f", "b")
    save(b, "b2")
    meet(a, b)
    assert volume.seen_by("b") == {"f": "b2"}


def test_a_version_that_the_repair_does_not_name_stays_in_conflict():
    volume, a, b, c = start({"f": "0"}, "abc")
    for laptop in a, b, c:
        laptop.write("f", laptop.device)
    a.send()
    b.sync()
    c.send()
    b.repair("f", "b")
    b.sync()
    assert volume.conflicts() == {"f": (ConflictKind.CONTENT, ["b", "c"], "0")}
    assert [volume.seen_by(device)["f"] for device in "abc"] == ["b", "b", "c"]


def test_keeping_a_reported_file_ends_the_report(meet):
    volume, a, b = start({"f": "0"})
    a.write("f", "a")
    b.remove("f")
    meet(a, b)
    b.repair("f", "a")
    b.sync()
    assert_settled(volume, {"f": "a"})


@pytest.fixture
def file_against_directory(meet):
    volume, a, b = start({})
    a.write("x", "a")
    b.mkdir("x")
    b.write("x/f", "b")
    meet(a, b)
    return volume, a


@pytest.mark.parametrize(
    ("keep", "aside", "tree"),
    [
        ("/", None, {"x": "/", "x/f": "b"}),
        ("/", {"a": "y"}, {"x": "/", "x/f": "b", "y": "a"}),
        ("a", {"/": "y"}, {"x": "a", "y": "/", "y/f": "b"}),
    ],
)
def test_a_directory_can_be_kept_or_set_aside(file_against_directory, keep, aside, tree):
    volume, a = file_against_directory
    a.repair("x", keep, aside=aside)
    a.sync()
    assert_settled(volume, tree)


def test_a_directory_with_entries_is_never_dropped(file_against_directory):
    volume, a = file_against_directory
    a.repair("x", "a")
    a.sync()
    assert volume.seen_by("b") == {"x": "/", "x/f": "b"}
    assert list(volume.conflicts()) == ["x"]
