"""Hoard profiles: Coda's format, with comments and quoting added."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from cluster.commands import printable
from venus_agent.hoard.entries import MAX_PATH_BYTES, HoardEntry, parse_attributes
from venus_agent.text import TextError, decode_lines

CODA_PREFIX = b"/coda"

Locate = Callable[[bytes], bytes | None]
"""Turns a path as written into one from the top of the mount, or None if it is not in there."""

_VERBS = {"a": "add", "d": "delete", "c": "clear", "l": "list", "w": "walk", "v": "verify"}
# Coda's further operands name a user or an output file. There is one user here, and a profile
# that somebody else wrote must not be able to overwrite a file.
_IGNORED_OPERANDS = {"clear": 1, "list": 2, "walk": 0, "verify": 3, "on": 0, "off": 0}
# A quote counts only at the start of a word, so that Coda's unquoted paths mean what they did.
_WORD = re.compile(
    r"""(?:"(?P<escaped>(?:[^"\\]|\\.)*)"|'(?P<single>[^']*)'|“(?P<curly>[^”]*)”"""
    r"""|(?P<plain>[^\s"'“]\S*))(?:\s+|$)"""
)
_ESCAPE = re.compile(rb'\\(x[0-9a-fA-F]{2}|["\\])')


@dataclass
class Profile:
    """As in Coda, commands take effect in the order of these fields, not in that of the file."""

    clear: bool = False
    add: list[HoardEntry] = field(default_factory=list)
    delete: list[bytes] = field(default_factory=list)
    show: bool = False
    walk: bool = False
    verify: bool = False
    automatic: bool | None = None
    notes: list[str] = field(default_factory=list)
    """About what was passed over."""


def parse_profile(data: bytes, locate: Locate) -> Profile:
    """Raises TextError at the first bad line."""
    profile = Profile()
    for number, line in enumerate(decode_lines(data), 1):
        try:
            if (words := split_words(line)) and (note := take_command(profile, words, locate)):
                profile.notes.append(f"line {number}: {note}")
        except ValueError as error:
            raise TextError(f"line {number}: {error}") from None
    return profile


def take_command(profile: Profile, words: list[bytes], locate: Locate) -> str | None:
    """Gives a note if something was passed over. Raises ValueError."""
    verb, operands = printable(words[0]).lower(), words[1:]
    verb = _VERBS.get(verb, verb)
    if verb in ("add", "delete"):
        return _take_path(profile, verb, operands, locate)
    if verb not in _IGNORED_OPERANDS:
        raise ValueError(
            f"'{printable(words[0][:60])}' is not a command:"
            " use add, delete, clear, list, walk, verify, on or off"
        )
    if len(operands) > _IGNORED_OPERANDS[verb] or (
        verb == "clear" and operands and not operands[0].isdigit()
    ):
        raise ValueError(f"{verb} does not take '{printable(operands[-1])}'")
    profile.clear |= verb == "clear"
    profile.show |= verb == "list"
    profile.walk |= verb == "walk"
    profile.verify |= verb == "verify"
    if verb in ("on", "off"):
        profile.automatic = verb == "on"
    if operands and verb != "clear":
        return f"{verb} prints to standard output, not to {printable(operands[0])}"
    return None


def split_words(line: str) -> list[bytes]:
    words, rest = [], line.strip()
    while rest and not rest.startswith("#"):
        if not (match := _WORD.match(rest)):
            raise ValueError("a quote is not closed, or no space follows it")
        word = match[match.lastgroup or 0].encode()
        words.append(_ESCAPE.sub(_unescaped, word) if match.lastgroup == "escaped" else word)
        rest = rest[match.end() :]
    return words


def format_entry(entry: HoardEntry, mount: bytes) -> str:
    """A line that loads again, also on a laptop whose mount is elsewhere."""
    top = mount if mount.startswith(CODA_PREFIX + b"/") else CODA_PREFIX
    path = os.path.join(top, entry.path).rstrip(b"/").decode(errors="surrogateescape")
    if not path.isprintable() or " " in path:
        path = f'"{"".join(map(_escaped, path))}"'
    return f"add {path} {entry.attributes}"


def locate_in(mount: bytes, path: bytes) -> bytes | None:
    """A `Locate`. It looks at nothing inside the mount unless a symlink leads there.

    From outside the mount, a relative path that leads nowhere into it starts at its top.
    """
    path = os.path.expanduser(path)
    absolute = b"/" + os.path.abspath(path).lstrip(b"/")
    if (inside := _beneath(mount, absolute)) is not None:
        return inside
    if (inside := _beneath(CODA_PREFIX, absolute)) is not None:
        return inside
    if (inside := _beneath(mount, os.path.realpath(absolute))) is not None:
        return inside
    if os.path.isabs(path) or _beneath(mount, os.getcwdb()) is not None:
        return None
    # `.` in a local folder must not come to mean the whole tree.
    return _beneath(mount, os.path.normpath(os.path.join(mount, path))) or None


def _take_path(profile: Profile, verb: str, operands: list[bytes], locate: Locate) -> str | None:
    if not operands or not operands[0]:
        raise ValueError(f"{verb} needs a path")
    if len(operands) > (2 if verb == "add" else 1):
        usage = "a path and attributes such as 600:d+" if verb == "add" else "a path alone"
        raise ValueError(f"{verb} takes {usage} (a path with spaces needs quotes)")
    if len(operands[0]) > MAX_PATH_BYTES or b"\0" in operands[0]:
        raise ValueError(f"a path has at most {MAX_PATH_BYTES} bytes, and no NUL")
    priority, scope = parse_attributes(printable(b"".join(operands[1:])))
    path = locate(operands[0])
    if path is None:
        return f"{printable(operands[0])} is not in the mount"
    if verb == "add":
        profile.add.append(HoardEntry(path, priority, scope))
    else:
        profile.delete.append(path)
    return None


def _beneath(top: bytes, path: bytes) -> bytes | None:
    return path[len(top) + 1 :] if (path + b"/").startswith(top + b"/") else None


def _escaped(character: str) -> str:
    if character.isprintable():
        return "\\" + character if character in '"\\' else character
    return "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))


def _unescaped(match: re.Match[bytes]) -> bytes:
    return match[1] if len(match[1]) == 1 else bytes([int(match[1][1:], 16)])
