"""The versions of a text in conflict: comparing them, and merging them."""

from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import zip_longest

from django.core.exceptions import ValidationError

from cluster.commands import humane_size, printable
from cluster.content import merge
from cluster.volume import acl
from cluster.volume.objects import EMPTY, Kind
from webadmin.conflicts.inbox import Conflict
from webadmin.files.link import VolumeLink

MAX_SHOWN_BYTES = 256 * 1024
MAX_COMPARED_LINES = 3000
"""Comparing takes time by the square of this."""
_CONTEXT_LINES = 3
_MARKER = b"<<<<<<< "


@dataclass(frozen=True)
class Line:
    number: int
    text: str


@dataclass(frozen=True)
class Row:
    left: Line | None
    right: Line | None
    differs: bool


@dataclass(frozen=True)
class Texts:
    base: bytes
    versions: list[bytes]
    devices: list[str]

    def merged(self) -> merge.Merged:
        """In the servers' order of versions, which gives the same bytes as on a laptop."""
        data, clashes = self.versions[0], 0
        for other, device in zip(self.versions[1:], self.devices[1:], strict=True):
            try:
                data, more = merge.merge(self.base, data, other, (self.devices[0], device))
            except merge.NotText as cause:
                raise ValidationError(f"It cannot be merged: {cause}.") from None
            clashes += more
        return merge.Merged(data, clashes)

    def draft(self) -> str | None:
        """The merge to edit, unless a browser's text field would alter its bytes."""
        data = self.merged().data
        text = data.decode(errors="replace")
        return text if self._encoded(text) == data else None

    def from_browser(self, text: str) -> bytes:
        data = self._encoded(text)
        if data.count(_MARKER) > max(version.count(_MARKER) for version in self.versions):
            raise ValidationError("The text still has a <<<<<<< marker: settle each clash in it.")
        return data

    def _encoded(self, text: str) -> bytes:
        """A browser sends every line ending as CRLF."""
        ending = "\r\n" if b"\r\n" in self.versions[0] else "\n"
        return text.replace("\r\n", "\n").replace("\r", "\n").replace("\n", ending).encode()


def read_texts(link: VolumeLink, conflict: Conflict, limit_bytes: int) -> Texts:
    """Raises ValidationError, saying why, unless it is a conflict between texts."""
    conflict.require(acl.READ)
    versions = conflict.view.versions
    if len(versions) < 2 or any(version.kind is not Kind.FILE for version in versions):
        raise ValidationError("Only two or more files can be compared or merged.")
    contents = [conflict.view.base or EMPTY, *(version.content for version in versions)]
    if any(content.size > limit_bytes for content in contents):
        raise ValidationError(f"A version is larger than {humane_size(limit_bytes)}.")
    base, *texts = (b"".join(link.read(content)) for content in contents)
    if not all(map(merge.is_text, (base, *texts))):
        raise ValidationError("It is not text.")
    return Texts(base, texts, [version.author.device for version in versions])


def side_by_side(left: bytes, right: bytes) -> list[list[Row]] | None:
    """The stretches that differ, with some lines around each. None if they are too long."""
    a, b = left.splitlines(keepends=True), right.splitlines(keepends=True)
    if max(len(a), len(b)) > MAX_COMPARED_LINES:
        return None
    return [
        [
            Row(_line(a, i), _line(b, j), tag != "equal")
            for tag, a_start, a_end, b_start, b_end in group
            for i, j in zip_longest(range(a_start, a_end), range(b_start, b_end))
        ]
        for group in SequenceMatcher(None, a, b).get_grouped_opcodes(_CONTEXT_LINES)
    ]


def _line(lines: list[bytes], index: int | None) -> Line | None:
    if index is None:
        return None
    return Line(index + 1, printable(lines[index].rstrip(b"\r\n").expandtabs(4)))
