"""Each row of the outcome table, in both orders, between laptops and between servers."""

from collections.abc import Callable
from typing import NamedTuple

import pytest

from tests.cluster.server.rig import simulated
from tests.scenarios.acts import meet_offline, meet_partitioned, share, versions
from tests.simulation.laptop import laptops

START = {"f": b"base", "d": None, "d/g": b"g", "d/h": b"h", "e": None}
WITHOUT_F = {path: data for path, data in START.items() if path != "f"}
WITHOUT_D = {"f": b"base", "e": None}


def doing(*calls):
    async def work(laptop):
        for name, *args in calls:
            options = args.pop() if isinstance(args[-1], dict) else {}
            await getattr(laptop, name)(*args, **options)

    return work


class Row(NamedTuple):
    one: Callable
    other: Callable
    tree: dict
    conflicts: tuple = ()


SYMMETRIC = {
    "different names": Row(
        doing(("write", "x", b"x")), doing(("write", "y", b"y")), START | {"x": b"x", "y": b"y"}
    ),
    "edit and rename": Row(
        doing(("write", "f", b"new")), doing(("rename", "f", "e/f")), WITHOUT_F | {"e/f": b"new"}
    ),
    "edit and a move of its directory": Row(
        doing(("write", "d/g", b"new")),
        doing(("rename", "d", "e/d")),
        WITHOUT_D | {"e/d": None, "e/d/g": b"new", "e/d/h": b"h"},
    ),
    "O3 same bytes stored": Row(*[doing(("write", "f", b"same"))] * 2, START | {"f": b"same"}),
    "O3 same file created": Row(*[doing(("write", "x", b"same"))] * 2, START | {"x": b"same"}),
    "O3 same name removed": Row(*[doing(("unlink", "f"))] * 2, WITHOUT_F),
    "two directories under one name": Row(
        doing(("mkdir", "n"), ("write", "n/x", b"x")),
        doing(("mkdir", "n"), ("write", "n/y", b"y")),
        START | {"n": None, "n/x": b"x", "n/y": b"y"},
    ),
    "O4 edit and remove": Row(
        doing(("write", "f", b"new")),
        doing(("unlink", "f")),
        START | {"f": b"new"},
        (("remove", "f"),),
    ),
    "O4 edit and removal of its directory": Row(
        doing(("write", "d/g", b"new")),
        doing(("remove_tree", "d")),
        WITHOUT_D | {"d": None, "d/g": b"new"},
        (("remove", "d/g"),),
    ),
    "O4 create and removal of its directory": Row(
        doing(("write", "d/x", b"x")),
        doing(("remove_tree", "d")),
        WITHOUT_D | {"d": None, "d/x": b"x"},
        (("remove", "d/x"),),
    ),
}

each_meeting = pytest.mark.parametrize("meet", [meet_offline, meet_partitioned])
each_order = pytest.mark.parametrize("is_reversed", [False, True])


async def _meet(rig, meet, one, other, is_reversed=False):
    """Gives the laptop whose work came first, and the other."""
    a, b = await laptops(rig, 2, servers=2 if meet is meet_partitioned else 1)
    await share(START, a, b)
    one, other = (other, one) if is_reversed else (one, other)
    await meet(rig, (a, one), (b, other))
    return a, b


@each_meeting
@pytest.mark.parametrize(
    ("name", "is_reversed"),
    [(n, r) for n, row in SYMMETRIC.items() for r in {False, row.one is not row.other}],
)
@simulated
async def test_the_order_makes_no_difference(rig, meet, name, is_reversed):
    row = SYMMETRIC[name]
    for laptop in await _meet(rig, meet, row.one, row.other, is_reversed):
        assert await laptop.tree() == row.tree
        assert laptop.conflicts == list(row.conflicts)


@each_meeting
@each_order
@simulated
async def test_content_and_attributes_both_apply(rig, meet, is_reversed):
    edit, chmod = doing(("write", "f", b"new")), doing(("change", "f", {"mode": 0o600}))
    for laptop in await _meet(rig, meet, edit, chmod, is_reversed):
        assert (await laptop.read("f"), (await laptop.stat("f")).mode) == (b"new", 0o100600)
        assert laptop.conflicts == []


@each_meeting
@each_order
@simulated
async def test_of_one_attribute_set_twice_the_later_applies(rig, meet, is_reversed):
    one, other = (doing(("change", "f", {"mode": mode})) for mode in (0o600, 0o640))
    for laptop in await _meet(rig, meet, one, other, is_reversed):
        assert (await laptop.stat("f")).mode == (0o100600 if is_reversed else 0o100640)
        assert laptop.conflicts == []


@each_meeting
@each_order
@pytest.mark.parametrize(("path", "kind"), [("f", "content"), ("x", "name")])
@simulated
async def test_two_versions_are_both_kept(rig, meet, is_reversed, path, kind):
    one, other = doing(("write", path, b"one")), doing(("write", path, b"other"))
    a, b = await _meet(rig, meet, one, other, is_reversed)
    earlier, later = (b"other", b"one") if is_reversed else (b"one", b"other")
    assert (await a.tree(), await b.tree()) == (START | {path: earlier}, START | {path: later})
    assert rig.servers[0].files()[path] == earlier
    kept = {"1-laptop-1": earlier, "2-laptop-2": later} | ({"base": b"base"} if path == "f" else {})
    for laptop in (a, b):
        assert laptop.conflicts == [(kind, path)]
        assert await versions(laptop) == kept


@each_meeting
@each_order
@simulated
async def test_of_two_moves_the_earlier_applies(rig, meet, is_reversed):
    one, other = doing(("rename", "f", "d/f")), doing(("rename", "f", "e/f"))
    winner = "e/f" if is_reversed else "d/f"
    for laptop in await _meet(rig, meet, one, other, is_reversed):
        assert await laptop.tree() == WITHOUT_F | {winner: b"base"}
        assert laptop.conflicts == [("move", winner)]


async def meet_online(rig, first, second):
    """Each acts before it has heard of the other."""
    second[0].set_link(delay_s=0.05)
    await first[1](first[0])
    await second[1](second[0])
    await meet_offline(rig, (first[0], doing()), (second[0], doing()))


@pytest.mark.parametrize("meet", [meet_online, meet_offline, meet_partitioned])
@each_order
@simulated
async def test_r2_moves_that_would_form_a_cycle_leave_every_file_reachable(rig, meet, is_reversed):
    one, other = doing(("rename", "d", "e/d")), doing(("rename", "e", "d/e"))
    moved = WITHOUT_D | {"e/d": None, "e/d/g": b"g", "e/d/h": b"h"}
    if is_reversed:
        moved = {"f": b"base", "d": None, "d/e": None, "d/g": b"g", "d/h": b"h"}
    for laptop in await _meet(rig, meet, one, other, is_reversed):
        assert await laptop.tree() == moved
        assert laptop.conflicts == [("move", "d" if is_reversed else "e")]
