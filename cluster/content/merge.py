"""Merging two edits of a text, line by line, against the version that both started from.

It works on bytes, so any encoding that ends lines with LF or CRLF passes through unchanged.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from difflib import SequenceMatcher
from itertools import pairwise
from typing import NamedTuple

MAX_MERGE_BYTES = 8 * 1024 * 1024
_MAX_COMPARISONS = 250_000
"""A longer stretch with no unique line counts as changed whole: that may clash, and never errs."""
_MAX_DEPTH = 16

Lines = list[bytes]


class NotText(ValueError):
    """The message says why, and reads on from "cannot be merged: "."""


class Merged(NamedTuple):
    data: bytes
    clashes: int
    """Places that both sides changed differently. `data` marks each as git does."""


class _Stretch(NamedTuple):
    base: Lines
    mine: Lines
    theirs: Lines

    def agreed(self) -> Lines | None:
        if self.mine == self.base:
            return self.theirs
        return self.mine if self.theirs in (self.base, self.mine) else None


def is_text(data: bytes) -> bool:
    return b"\0" not in data


def merge(
    base: bytes, mine: bytes, theirs: bytes, labels: tuple[str, str] = ("mine", "theirs")
) -> Merged:
    """Takes each side's changes. Raises NotText."""
    ending = _line_ending(base, mine, theirs)
    lines: Lines = []
    clashes = 0
    for stretch in _stretches(base, mine, theirs, ending):
        if (agreed := stretch.agreed()) is not None:
            lines += agreed
            continue
        clashes += 1
        lines += [b"<<<<<<< " + labels[0].encode() + ending, *stretch.mine]
        lines += [b"||||||| base" + ending, *stretch.base, b"=======" + ending]
        lines += [*stretch.theirs, b">>>>>>> " + labels[1].encode() + ending]
    data = b"".join(lines)
    return Merged(data if clashes else _finished(data, ending, base, mine, theirs), clashes)


def union(base: bytes, mine: bytes, theirs: bytes) -> bytes:
    """For lists and logs: where the sides clash, the lines that either added. Raises NotText."""
    ending = _line_ending(base, mine, theirs)
    lines: Lines = []
    for stretch in _stretches(base, mine, theirs, ending):
        agreed = stretch.agreed()
        lines += _united(stretch) if agreed is None else agreed
    return _finished(b"".join(lines), ending, base, mine, theirs)


def _united(stretch: _Stretch) -> Lines:
    """Each line as often as the two changes together leave it. The same change counts once."""
    base, mine, theirs = map(Counter, stretch)
    wanted: Counter[bytes] = Counter()
    for line in mine | theirs:
        steps = mine[line] - base[line], theirs[line] - base[line]
        wanted[line] = base[line] + max(*steps, 0) + min(*steps, 0)
    lines = []
    for line in stretch.mine + stretch.theirs:
        if wanted[line] > 0:
            wanted[line] -= 1
            lines.append(line)
    return lines


def _stretches(base: bytes, mine: bytes, theirs: bytes, ending: bytes) -> Iterator[_Stretch]:
    """Cuts the three texts at the lines that both sides kept."""
    old, left, right = (_lines(text, ending) for text in (base, mine, theirs))
    in_left, in_right = dict(_matches(old, left)), dict(_matches(old, right))
    kept = [(at, in_left[at], in_right[at]) for at in in_left if at in in_right]
    for (o, m, t), (o_end, m_end, t_end) in pairwise(
        [(-1, -1, -1), *kept, (len(old), len(left), len(right))]
    ):
        yield _Stretch(old[o + 1 : o_end], left[m + 1 : m_end], right[t + 1 : t_end])
        line = old[o_end : o_end + 1]
        yield _Stretch(line, line, line)


def _matches(old: Lines, new: Lines, depth: int = 0) -> Iterator[tuple[int, int]]:
    """Pairs equal lines, in order, by patience diff: first those that occur once on each side."""
    shortest = min(len(old), len(new))
    head = next((n for n in range(shortest) if old[n] != new[n]), shortest)
    tail = next((n for n in range(shortest - head) if old[~n] != new[~n]), shortest - head)
    yield from ((n, n) for n in range(head))
    left, right = old[head : len(old) - tail], new[head : len(new) - tail]
    if left and right and depth < _MAX_DEPTH and (anchors := _anchors(left, right)):
        for (o, n), (o_end, n_end) in pairwise([(-1, -1), *anchors, (len(left), len(right))]):
            if o_end - o > 1 and n_end - n > 1:
                between = _matches(left[o + 1 : o_end], right[n + 1 : n_end], depth + 1)
                yield from ((head + o + 1 + a, head + n + 1 + b) for a, b in between)
            if o_end < len(left):
                yield head + o_end, head + n_end
    elif 0 < len(left) * len(right) <= _MAX_COMPARISONS:
        for o, n, size in SequenceMatcher(None, left, right).get_matching_blocks():
            yield from ((head + o + step, head + n + step) for step in range(size))
    yield from ((len(old) - n, len(new) - n) for n in range(tail, 0, -1))


def _anchors(old: Lines, new: Lines) -> list[tuple[int, int]]:
    """The longest run of unique lines that are in the same order on both sides."""
    in_old, in_new = Counter(old), Counter(new)
    where = {line: at for at, line in enumerate(new) if in_new[line] == in_old[line] == 1}
    origin: dict[int, int] = {}
    previous: dict[int, int] = {}
    tops: list[int] = []
    for at, line in enumerate(old):
        if (there := where.get(line)) is not None:
            pile = bisect_left(tops, there)
            origin[there], previous[there] = at, tops[pile - 1] if pile else -1
            tops[pile : pile + 1] = [there]
    anchors = []
    there = tops[-1] if tops else -1
    while there >= 0:
        anchors.append((origin[there], there))
        there = previous[there]
    return anchors[::-1]


def _lines(text: bytes, ending: bytes) -> Lines:
    """The last line gets an ending if it lacks one, so that adding after it is no change to it."""
    if len(text) > MAX_MERGE_BYTES:
        raise NotText(f"a version is larger than {MAX_MERGE_BYTES >> 20} MB")
    if not is_text(text):
        raise NotText("a version is binary, or UTF-16")
    *whole, rest = text.split(b"\n")
    return [line + b"\n" for line in whole] + ([rest + ending] if rest else [])


def _line_ending(*texts: bytes) -> bytes:
    crlf, lf = (sum(text.count(ending) for text in texts) for ending in (b"\r\n", b"\n"))
    return b"\r\n" if crlf * 2 > lf else b"\n"


def _finished(data: bytes, ending: bytes, *texts: bytes) -> bytes:
    """Whether the last line has an ending is merged like any other change."""
    base, mine, theirs = (bool(text) and not text.endswith(b"\n") for text in texts)
    return data.removesuffix(ending) if (theirs if mine == base else mine) else data
