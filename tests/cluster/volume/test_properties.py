"""Random work from a seed. A failure names its seed in a note."""

from contextlib import contextmanager, suppress
from itertools import count
from random import Random

import pytest

from cluster.volume import acl, keys, rules
from cluster.volume.companions import database_of
from cluster.volume.ids import ROOT
from cluster.volume.limits import RESERVED_NAME
from cluster.volume.objects import Kind, Place
from cluster.volume.records import (
    DropSnapshot,
    Origin,
    Repair,
    TakeSnapshot,
    new_content,
    sightings,
)
from cluster.volume.rows import MemoryRows
from cluster.volume.snapshots import FROZEN_KINDS
from cluster.volume.state import State
from cluster.volume.view import View, ripples
from tests.cluster.volume.forgery import forge
from tests.cluster.volume.model import Cache, Laptop, Refused, shown, start, text

TREE = {"x": "x0", "d": "/", "d/x": "dx0", "d/y": "dy0"}
NAMES = ["x", "x", "y", "d", "x-wal"]


@pytest.fixture(params=[range(25), pytest.param(range(25, 600), marks=pytest.mark.soak)])
def seeds(request):
    return request.param


@contextmanager
def seeded(seed):
    try:
        yield Random(seed)
    except Exception as error:
        error.add_note(f"seed {seed}")
        raise


def choose_call(rng, laptop, fresh):
    """Something that POSIX allows on the laptop's tree, as a method's name and arguments."""
    tree = dict(laptop.cache.paths())
    directories = [path for path, obj in tree.items() if obj.kind is Kind.DIRECTORY]
    while True:
        to = rng.choice(["", "", *(f"{path}/" for path in directories)]) + rng.choice(NAMES)
        path = rng.choice([*tree, to])
        there, obj = tree.get(to), tree.get(path)
        full = {name.rpartition("/")[0] for name in tree}
        apart = obj and not f"{to}/".startswith(f"{path}/") and not path.startswith(f"{to}/")
        match rng.randrange(14):
            case 0 | 1 | 2 | 3 if not there or there.kind is Kind.FILE:
                return "write", to, f"w{next(fresh)}"
            case 4 if not there:
                return "mkdir", to
            case 5 if not there and rng.random() < 0.3:
                return "symlink", to, "->"
            case 6 if obj and not there and obj.kind is not Kind.DIRECTORY:
                return "link", path, to
            case 7 | 8 if obj and path not in full:
                return "remove", path
            case 9 | 10 | 11 if apart and to not in full:
                alike = (path in directories) == (to in directories)
                if not there or (alike and there.fid != obj.fid):
                    return "rename", path, to
            case 12 if apart and there and there.fid != obj.fid:
                return "exchange", path, to
            case 13 if obj:
                return "set", path


def work(rng, laptop, fresh):
    name, *arguments = call = choose_call(rng, laptop, fresh)
    named = {"mode": rng.choice([0o600, 0o644])} if name == "set" else {}
    getattr(laptop, name)(*arguments, **named)
    return call, named


def repair_some(rng, laptop, fresh):
    path = rng.choice(list(laptop.conflicts))
    versions = laptop.conflicts[path].versions
    kept = rng.choice(versions)
    merged = f"w{next(fresh)}" if kept.kind is Kind.FILE and rng.random() < 0.3 else None
    aside = {shown(rng.choice(versions)): rng.choice(["y", "z"])} if rng.random() < 0.3 else {}
    laptop.repair(path, shown(kept), merged, aside)


def state_of(rows):
    copy = MemoryRows()
    for key, value in rows.items():
        copy.put(key, value)
    return State(copy)


def sight(view, key):
    if key[:1] == keys.OBJECT:
        return view.object(keys.fid_in(key))
    binding, conflict = view.binding(keys.place_in(key)), view.conflict(keys.place_in(key))
    return (
        binding and (binding.version, binding.object.fid),
        conflict and (conflict.kind, conflict.by, conflict.versions, conflict.shown, conflict.base),
    )


@contextmanager
def ripples_cover_changes(volume, devices):
    before = volume.rows()
    yield
    after = volume.rows()
    changed = [key for key in before | after if before.get(key) != after.get(key)]
    told = {ripple for key in changed for ripple in ripples(key, before.get(key), after.get(key))}
    earlier = state_of(before)
    for device in devices:
        old, new = View(earlier, device), View(volume.state, device)
        Cache(new)
        for key in before | after:
            if key[:1] in (keys.OBJECT, keys.ENTRY) and key not in told:
                assert sight(old, key) == sight(new, key)


def test_any_record_leaves_a_valid_tree_and_ripples_to_every_view(seeds):
    for seed in seeds:
        with seeded(seed) as rng:
            volume, *laptops = start({}, "abc")
            for _ in range(60):
                laptop = rng.choice(laptops)
                record = forge(rng, laptop)
                laptop.refresh()
                rules.apply(laptop.cache, record, Origin(laptop.device, laptop.device))
                with ripples_cover_changes(volume, "abc"):
                    volume.admit(record, laptop.device)
                assert volume.state.entry(Place(ROOT, RESERVED_NAME)) is None
                if rng.random() < 0.03:
                    volume.expire(traces=rng.random() < 0.5)


def send_and_account(laptop):
    """Bytes go only at the hands of someone who saw them, and come only from someone who has."""
    volume, record = laptop.volume, laptop.log[0]
    state = volume.state
    journals = {
        text(state.object(fid).content)
        for key in volume.rows()
        if key[:1] == keys.ENTRY and database_of(keys.place_in(key))
        for fid in state.entry(keys.place_in(key)).contenders
    }
    before = volume.live_texts()
    with ripples_cover_changes(volume, "abc"):
        laptop.send_one()
    after = volume.live_texts()
    seen = {text(sighting.content) for sighting in sightings(record)}
    written = {text(new_content(record))} - {""}
    view = View(state, laptop.device)
    bindings = (view.binding(keys.place_in(key)) for key in volume.rows() if key[:1] == keys.ENTRY)
    assert written <= after
    assert written <= {shown(b.object) for b in bindings if b} or isinstance(record, Repair)
    assert before - after <= seen | (journals if isinstance(record, Repair) else set())
    # A move or a link brings back the file that it names, as it was when it was removed.
    named = {text(obj.content) for s in sightings(record) if (obj := state.object(s.fid))}
    assert after - before <= written | seen | named | set(map(text, getattr(record, "beside", ())))


def test_laptops_with_stale_views_lose_nothing_and_revive_nothing(seeds):
    for seed in seeds:
        with seeded(seed) as rng:
            _, *laptops = start(TREE, "abc")
            fresh = count()
            for _ in range(120):
                laptop, chance = rng.choice(laptops), rng.random()
                if laptop.log and chance < 0.55:
                    send_and_account(laptop)
                elif chance < 0.25:
                    laptop.refresh()
                elif laptop.conflicts and chance > 0.93:
                    repair_some(rng, laptop, fresh)
                else:
                    work(rng, laptop, fresh)


def assert_predicted(laptop):
    view = View(laptop.volume.state, laptop.device)
    actual = Cache(view)
    assert laptop.cache.names == actual.names
    # A file may live on only in a directory that this device does not see.
    for fid in laptop.cache.objects | actual.objects:
        assert laptop.cache.object(fid) == view.object(fid)


def test_a_plain_outcome_is_what_the_laptop_predicted(seeds):
    outcomes = set()
    for seed in seeds:
        with seeded(seed) as rng:
            _, watched, *others = start(TREE, "abc")
            fresh = count()
            for _ in range(8):
                for laptop in *others, watched:
                    for _ in range(3):
                        work(rng, laptop, fresh)
                for laptop in rng.sample([watched, *others], 3):
                    laptop.sync()
                watched.refresh()
                for _ in range(5):
                    work(rng, watched, fresh)
                    outcomes.add(plain := watched.send_one().plain)
                    if plain:
                        assert_predicted(watched)
                    else:
                        watched.refresh()
    assert outcomes == {True, False}


def posix(tree, call, named):
    """`tree` maps paths to inodes, each a list of its text and mode."""

    def cut(top):
        inside = [path for path in tree if f"{path}/".startswith(f"{top}/")]
        return {path.removeprefix(top): tree.pop(path) for path in inside}

    def paste(top, inodes):
        tree.update({top + rest: inode for rest, inode in inodes.items()})

    match call:
        case "write", path, new:
            tree.setdefault(path, [new, 0o644])[0] = new
        case "mkdir", path:
            tree[path] = ["/", 0o755]
        case "symlink", path, target:
            tree[path] = [target, 0o755]
        case "link", path, to:
            tree[to] = tree[path]
        case "remove", path:
            del tree[path]
        case "rename", path, to:
            paste(to, cut(path))
        case "exchange", path, to:
            first, second = cut(path), cut(to)
            paste(to, first)
            paste(path, second)
        case "set", path:
            tree[path][1] = named["mode"]


def test_a_lone_writer_is_always_plain_and_sees_posix(seeds):
    for seed in seeds:
        with seeded(seed) as rng:
            volume, laptop = start({}, "a")
            # With few texts, equal bytes turn up under different names.
            fresh = iter(lambda rng=rng: rng.randrange(3), None) if seed % 2 else count()
            tree = {}
            for _ in range(80):
                posix(tree, *work(rng, laptop, fresh))
                assert laptop.send_one().plain
                assert_predicted(laptop)
                assert {path: [shown(o), o.mode] for path, o in laptop.cache.paths()} == tree
            assert volume.conflicts() == {}


def guarded_rows(volume, guarded):
    """All names in some directories, and what they name."""
    state = volume.state
    entries = [pair for fid in guarded for pair in state.entries(fid)]
    objects = [state.object(fid) for _, entry in entries for fid in entry.contenders]
    return (
        [(name, e.contenders, e.conflict and e.conflict.kind) for name, e in entries],
        [(obj.content, obj.mode, obj.xattrs, obj.acl) for obj in objects],
        [state.object(fid).acl for fid in guarded],
    )


@pytest.mark.parametrize("rights", ["none", "l", "rl"])
def test_no_admitted_record_changes_or_reveals_a_guarded_directory(seeds, rights):
    for seed in seeds[: len(seeds) // 2]:
        with seeded(seed) as rng:
            volume, a, b = start({"top": "/", "x": "1", "top/moved": "2"})
            a.set_acl("top", acl.Grant("m", acl.ALL & ~acl.parse_rights(rights), negative=True))
            a.rename("x", "top/y")
            a.rename("top/moved", "y")
            a.mkdir("top/d")
            a.mkdir("top/gone")
            for path in "top/x", "top/d/x", "top/gone/x", "top/old":
                a.write(path, f"secret {path}")
            a.sync()
            b.refresh()
            a.write("top/x", "secret a")
            b.write("top/x", "secret b")
            for path in "top/gone/x", "top/gone", "top/old":
                a.remove(path)
            a.sync()
            b.sync()
            guarded = [a.get("top").fid, a.get("top/d").fid]
            expected = guarded_rows(volume, guarded)
            stranger = Laptop(volume, "m")
            for _ in range(60):
                with suppress(Refused):
                    volume.admit(forge(rng, stranger), "m")
                assert guarded_rows(volume, guarded) == expected
            for obj in Cache(View(volume.state, "m")).objects.values():
                if text(obj.content).startswith("secret"):
                    assert all(link.directory in guarded for link in obj.links)


def test_a_snapshot_reads_as_the_state_did_through_drops_and_expiry(seeds):
    for seed in seeds:
        with seeded(seed) as rng:
            volume, laptop = start(TREE, "a")
            copies = {}
            for step in range(40):
                chance = rng.random()
                if chance < 0.15:
                    volume.keep_house(TakeSnapshot, f"s{step}")
                    rows = volume.rows().items()
                    copies[f"s{step}"] = [row for row in rows if row[0][:1] in FROZEN_KINDS]
                elif chance < 0.25 and copies:
                    name = rng.choice(list(copies))
                    volume.keep_house(DropSnapshot, name)
                    del copies[name]
                elif chance < 0.35:
                    volume.expire(traces=rng.random() < 0.5)
                else:
                    volume.admit(forge(rng, laptop), "a")
            assert [snapshot.name for snapshot in volume.state.snapshots()] == list(copies)
            for snapshot in volume.state.snapshots():
                frozen, copy = volume.state.at(snapshot).rows, copies[snapshot.name]
                assert list(frozen.scan(b"")) == copy
                assert list(frozen.scan(b"", copy[3][0])) == copy[4:]
                for key in dict(copy) | volume.rows():
                    assert frozen.get(key) == dict(copy).get(key)
                volume.keep_house(DropSnapshot, snapshot.name)
                volume.expire()
            volume.expire()
            assert list(volume.state.rows.scan(keys.FROZEN)) == []
