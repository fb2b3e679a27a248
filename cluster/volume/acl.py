"""Coda's access lists: one per directory, governing the directory and the files in it."""

from collections.abc import Collection

from msgspec import Struct

LETTERS = "rlidwka"
READ, LOOKUP, INSERT, DELETE, WRITE, LOCK, ADMINISTER = (1 << bit for bit in range(len(LETTERS)))
ALL = (1 << len(LETTERS)) - 1

ANY_USER = "System:AnyUser"
ADMINISTRATORS = "System:Administrators"


class Grant(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """Gives rights to a user or a group or, if negative, takes them away."""

    who: str
    rights: int
    negative: bool = False


Acl = tuple[Grant, ...]


def rights_of(acl: Acl, names: Collection[str]) -> int:
    """The rights of someone known by `names`: their user name and their groups."""
    given = denied = 0
    for grant in acl:
        if grant.who in names or grant.who == ANY_USER:
            if grant.negative:
                denied |= grant.rights
            else:
                given |= grant.rights
    rights = given & ~denied
    # Administrators can always mend a list, so nobody can lock everyone out.
    return rights | LOOKUP | ADMINISTER if ADMINISTRATORS in names else rights


def with_grants(acl: Acl, grants: Acl) -> Acl:
    """Sets each grant. One without rights removes its line."""
    lines = {(grant.negative, grant.who): grant for grant in acl + grants}
    return tuple(grant for _, grant in sorted(lines.items()) if grant.rights)


def parse_rights(text: str) -> int:
    words = {"all": ALL, "none": 0}
    letters = text.strip().lower()
    if letters in words:
        return words[letters]
    if not letters or set(letters) - set(LETTERS):
        raise ValueError(f"{text!r} names no rights: use letters of {LETTERS}, 'all' or 'none'")
    return sum(1 << LETTERS.index(letter) for letter in set(letters))


def format_rights(rights: int) -> str:
    return "".join(letter for bit, letter in enumerate(LETTERS) if rights >> bit & 1) or "none"
