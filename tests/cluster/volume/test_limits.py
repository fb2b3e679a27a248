import pytest
from msgspec import msgpack
from msgspec.structs import replace

from cluster.volume import acl, check, keys, limits, records
from cluster.volume.ids import ROOT, Writer
from cluster.volume.objects import TOP, Content, Entry, Kind, Place
from cluster.volume.records import Seen
from tests.cluster.volume.model import content, start

WRITER = Writer(b"writer-1")
HEAD = WRITER.store_id(), 0
SEEN = Seen(Place(ROOT, b"f"), WRITER.fid(), content("0"))
CREATE = records.Create(*HEAD, SEEN.place, SEEN.fid, Kind.FILE, 0o644)


def named(name):
    return replace(CREATE, place=Place(ROOT, name))


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (named(b""), "1 to 255 bytes"),
        (named(b"x" * 256), "1 to 255 bytes"),
        (named(b"a/b"), "is no name"),
        (named(b"a\0"), "is no name"),
        (named(b".."), "is no name"),
        (named(b".codetta"), "reserved"),
        (replace(CREATE, id=b"short"), "store id"),
        (replace(CREATE, fid=b"short"), "fid"),
        (replace(CREATE, mode=0o100644), "mode"),
        (replace(CREATE, uid=-1), "owner"),
        (replace(CREATE, mtime_ns=1 << 63), "time"),
        (replace(CREATE, content=Content(1)), "malformed"),
        (replace(CREATE, content=Content((1 << 40) + 1, bytes(32))), "exceeds"),
        (replace(CREATE, kind=Kind.FIFO, content=content("0")), "only files"),
        (replace(CREATE, kind=Kind.SYMLINK, target=b"x" * 4096), "target"),
        (replace(CREATE, kind=Kind.MOUNT_POINT, target=b"home"), "names no id"),
        (replace(CREATE, xattrs=((b"security.selinux", b""),)), "only user"),
        (replace(CREATE, xattrs=((b"user.a", bytes(65536)),)), "exceed"),
        (replace(CREATE, beside=(content("0"),) * 4), "three companions"),
        (records.Remove(*HEAD, Seen(TOP, ROOT)), "root stays"),
        (records.SetAcl(*HEAD, Seen(Place(b"", b""), ROOT), ()), "root has no name"),
        (records.SetAcl(*HEAD, SEEN, (acl.Grant("", 1),)), "nobody"),
        (records.SetAcl(*HEAD, SEEN, (acl.Grant("user-1", 128),)), "unknown rights"),
        (records.Repair(*HEAD, SEEN, None, (SEEN,) * 257), "too many versions"),
        (records.Repair(*HEAD, SEEN, None, (), ((SEEN, b"a/b"),)), "is no name"),
        (records.TakeSnapshot(*HEAD, "a/b"), "is no name"),
        (records.Expire(*HEAD, (b"",) * 1001, 0, 0), "too many rows"),
    ],
)
def test_a_record_beyond_a_limit_is_refused_with_the_cause(record, cause):
    with pytest.raises(limits.InvalidRecord, match=cause):
        limits.check_record(record)


@pytest.mark.parametrize("name", [b"\xff\n<script>", b"x" * 255, b"-wal", b"..."])
def test_any_other_name_survives_the_wire_and_the_rows(name):
    volume, *_ = start({})
    volume.admit(msgpack.decode(msgpack.encode(named(name)), type=records.Record), "a")
    assert [found for found, _ in volume.state.entries(ROOT)] == [name]


def test_attributes_cannot_grow_beyond_the_limit_in_steps(meet):
    _, a, b = start({"f": "0"})
    for laptop in a, b:
        laptop.set("f", xattrs=((b"user." + laptop.device.encode(), bytes(40_000)),))
    earlier, _ = meet(a, b)
    assert [name for name, _ in a.get("f").xattrs] == [b"user." + earlier.device.encode()]


def test_an_acl_cannot_grow_beyond_the_limit_in_steps(meet):
    _, a, b = start({})
    for laptop in a, b:
        laptop.set_acl("", *(acl.Grant(f"{laptop.device}-{n}", acl.READ) for n in range(40)))
    meet(a, b)
    assert len(a.get("").acl) == 41


def test_links_cannot_grow_beyond_the_limit(meet, monkeypatch):
    monkeypatch.setattr("cluster.volume.rules.names.MAX_LINKS", 2)
    volume, a, b = start({"f": "0"})
    a.link("f", "a")
    b.link("f", "b")
    earlier, _ = meet(a, b)
    assert volume.seen_by("c") == {"f": "0", earlier.device: "0"}


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (lambda state, a: state.drop_object(a.get("d/f").fid), "missing"),
        (lambda state, a: state.put_entry(a.place("d/f"), None), "does not name it"),
        (lambda state, a: state.put_entry(a.place("x"), Entry(a.get("d").fid, b"")), "miscounts"),
        (
            lambda state, a: state.put_object(replace(a.get("d"), links=(a.place("d/f"),))),
            "reached",
        ),
        (lambda state, a: state.rows.put(keys.USAGE, b"\7"), "7 are counted"),
    ],
)
def test_the_check_names_damage(damage, fault):
    volume, a = start({"d": "/", "d/f": "0"}, "a")
    damage(volume.state, a)
    assert fault in "\n".join(check.faults(volume.state))
