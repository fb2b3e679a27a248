"""A record demands its rights where it takes effect, whatever it claims."""

import pytest
from msgspec.structs import replace

from cluster.volume import acl
from cluster.volume.objects import Content, Kind
from cluster.volume.records import Remove, Rename, Seen
from tests.cluster.volume.model import Refused, content, start

TREE = {"d": "/", "d/f": "0", "d/g": "1", "d/e": "/", "open": "/", "open/h": "2"}


def deny(laptop, path, letters):
    laptop.set_acl(path, acl.Grant("a", acl.parse_rights(letters), negative=True))
    laptop.sync()


CALLS = {
    "create": ("i", lambda a: a.write("d/new", "a")),
    "store": ("w", lambda a: a.write("d/f", "a")),
    "chmod": ("w", lambda a: a.set("d/f", mode=0)),
    "remove": ("d", lambda a: a.remove("d/f")),
    "rmdir": ("d", lambda a: a.remove("d/e")),
    "rename": ("id", lambda a: a.rename("d/f", "d/new")),
    "move out": ("rd", lambda a: a.rename("d/f", "open/f")),
    "move in": ("i", lambda a: a.rename("open/h", "d/h")),
    "move over": ("id", lambda a: a.rename("open/h", "d/f")),
    "link out": ("rw", lambda a: a.link("d/f", "open/f")),
    "exchange": ("rid", lambda a: a.exchange("d/f", "open/h")),
    "set acl": ("a", lambda a: a.set_acl("d", acl.Grant("user-1", acl.READ))),
    "mount": ("ia", lambda a: a.make("d/m", Kind.MOUNT_POINT, target=b"7")),
}


def needed_letters(prepare):
    """The rights in "d" without which A's log is refused."""
    needed = ""
    for letter in acl.LETTERS:
        _, a, b = start(TREE)
        prepare(a, b)
        b.send()
        b.refresh()
        b.set_acl("d", acl.Grant("a", acl.parse_rights(letter), negative=True))
        b.send()
        try:
            a.send()
        except Refused:
            needed += letter
    return needed


@pytest.mark.parametrize("name", CALLS)
def test_each_call_needs_exactly_its_rights(name):
    letters, call = CALLS[name]
    assert needed_letters(lambda a, _: call(a)) == letters


def test_an_edit_needs_rights_where_the_file_has_gone():
    assert needed_letters(lambda a, b: (a.write("open/h", "a"), b.rename("open/h", "d/h"))) == "w"


def test_a_save_needs_rights_where_the_file_has_gone():
    def prepare(a, b):
        a.remove("open/h")
        a.log.clear()
        a.write("open/h", "a")
        b.rename("open/h", "d/h")

    assert needed_letters(prepare) == "id"


def test_a_file_is_not_carried_out_of_an_unreadable_directory_by_following_a_move():
    assert needed_letters(lambda a, b: (a.rename("d/g", "d/f"), b.rename("d/f", "open/f"))) == "rid"


def test_moving_one_name_of_a_file_out_needs_the_right_to_write():
    def prepare(a, b):
        b.link("d/f", "d/again")
        a.rename("d/f", "open/f")

    assert needed_letters(prepare) == "rdw"


def test_a_false_place_earns_no_rights():
    def prepare(a, _):
        a.log.append(
            a.record(Rename, replace(a.seen("d/f"), place=a.place("open/f")), a.place("x"))
        )

    assert needed_letters(prepare) == "d"


def test_a_tombstone_is_guarded_like_the_file():
    assert needed_letters(lambda a, b: (a.link("d/f", "open/f"), b.remove("d/f"))) == "rw"


def test_a_mount_point_cannot_be_replaced_without_the_right_to_administer():
    def prepare(a, b):
        b.make("d/m", Kind.MOUNT_POINT, target=b"7")
        b.sync()
        a.refresh()
        a.rename("d/e", "d/m")

    assert needed_letters(prepare) == "ida"


def test_a_merged_directory_is_guarded_by_the_list_of_the_one_that_stays():
    _, a, b = start({})
    a.mkdir("d")
    a.write("d/f", "a")
    b.mkdir("d")
    deny(b, "d", "i")
    a.send_one()
    with pytest.raises(Refused):
        a.send_one()


def test_late_work_in_a_removed_private_directory_does_not_land_in_a_public_namesake():
    volume, a, b = start({"d": "/"})
    deny(b, "d", "all")
    b.write("d/f", "private")
    a.remove("d")
    a.mkdir("d")
    a.sync()
    b.sync()
    assert volume.seen_by("a") == {"d": "/"}
    assert volume.seen_by("b") == {"d": "/", "d/f": "private"}


@pytest.mark.parametrize(("edited", "tree"), [(False, {}), (True, {"f": "b"})])
def test_a_user_who_may_not_read_a_file_removes_it_by_its_version(edited, tree):
    volume, a, b = start({"f": "0"})
    if edited:
        b.write("f", "b")
        b.sync()
    veiled = replace(a.get("f"), content=Content(content("0").size))
    volume.admit(a.record(Remove, Seen.of(veiled, a.place("f"))), "a")
    assert volume.seen_by("a") == tree


def test_negative_lines_win_but_administrators_can_always_mend_a_list():
    lines = (acl.Grant("staff", acl.ALL), acl.Grant("user-1", acl.ALL & ~acl.READ, negative=True))
    assert acl.format_rights(acl.rights_of(lines, ["user-2", "staff"])) == "rlidwka"
    assert acl.format_rights(acl.rights_of(lines, ["user-1", "staff"])) == "r"
    assert acl.format_rights(acl.rights_of(lines, ["user-1", acl.ADMINISTRATORS])) == "la"
    assert acl.format_rights(acl.rights_of(lines, ["user-3"])) == "none"


@pytest.mark.parametrize("text", ["", "rx", "read"])
def test_unknown_rights_are_refused(text):
    with pytest.raises(ValueError, match="names no rights"):
        acl.parse_rights(text)
