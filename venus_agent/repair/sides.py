"""A conflict's versions as they stand on this laptop, and what a user calls them."""

import errno
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from cluster.commands import humane_size
from cluster.content.compression import DamagedChunk
from cluster.content.merge import MAX_MERGE_BYTES
from cluster.protocol.transfer import FileVersion
from cluster.volume import keys
from cluster.volume.objects import Content, Kind, Object, Place, is_veiled
from cluster.volume.view import ConflictView
from rpc2 import LinkDown, Priority
from venus_agent.cache.contents import NotCached
from venus_agent.errors import CommandError
from venus_agent.remote.fetcher import Wanted
from venus_agent.volume import Volume

MINE = "mine"
THEIRS = "theirs"


class Sides(NamedTuple):
    conflict: ConflictView
    versions: tuple[Object, ...]
    """The conflict's, except that the one shown here includes unsent edits."""
    mine: int | None
    """Which of them this laptop wrote."""

    @property
    def place(self) -> Place:
        return self.conflict.place

    @property
    def shown(self) -> Object:
        return self.versions[self.conflict.shown]

    @property
    def are_files(self) -> bool:
        return all(version.kind is Kind.FILE for version in self.versions)

    def wanted(self) -> list[Wanted]:
        """The bytes of every version, and of the base."""
        contents = [(version.fid, version.content) for version in self.versions]
        contents += [(self.versions[0].fid, self.conflict.base)] if self.conflict.base else []
        return [
            Wanted(FileVersion(fid, self.place, content))
            for fid, content in contents
            if content.root
        ]

    def called(self, name: str) -> int:
        """The version that is `mine` or `theirs`, or has this number or this device."""
        numbers = range(len(self.versions))
        if name in (MINE, THEIRS) and self.mine is None:
            raise CommandError(f"this laptop wrote no version of it: {self._choices()}")
        matches = {
            MINE: [n for n in numbers if n == self.mine],
            THEIRS: [n for n in numbers if n != self.mine],
        }.get(name) or [n for n in numbers if name in (str(n + 1), self.versions[n].author.device)]
        if len(matches) != 1:
            problem = "could be any of several versions" if matches else "is none of its versions"
            raise CommandError(f"{name!r} {problem}: {self._choices()}")
        return matches[0]

    def _choices(self) -> str:
        named = (f"{n} ({each.author.device})" for n, each in enumerate(self.versions, 1))
        return f"give --keep a number or a device, one of {', '.join(named)}"


def sides_of(volume: Volume, conflict: ConflictView) -> Sides:
    local, place = volume.local, conflict.place
    versions = list(conflict.versions)
    device = volume.recorder.origin.device
    own = [n for n, version in enumerate(versions) if version.author.device == device]
    mine = conflict.shown if conflict.shown or 0 in own else next(iter(own), None)
    cached = volume.tree.at(place)
    is_held = local.is_held(keys.entry_key(place))
    if cached is None and is_held:
        raise CommandError("it was removed or renamed here since: run `venus sync` first")
    shown = versions[conflict.shown]
    if cached and (is_held or local.is_held(keys.object_key(cached.fid))):
        # A rival that was edited in place is cached under the holder's fid.
        is_lent = any(version.fid == cached.fid for version in versions)
        versions[conflict.shown] = replace(cached, fid=shown.fid) if is_lent else cached
        if cached.content != shown.content:
            mine = conflict.shown
    return Sides(conflict, tuple(versions), mine)


async def fetch(volume: Volume, wanted: Sequence[Wanted]) -> dict[Wanted, int]:
    """As much as the link allows. Gives an errno for each that a server would not give."""
    if not volume.attachment.is_offline:
        with suppress(LinkDown):
            return await volume.fetcher.fetch_many(wanted, Priority.FOREGROUND)
    return {}


class Texts(NamedTuple):
    base: bytes
    """Empty if the versions have none in common."""
    versions: list[bytes]


async def read_all(volume: Volume, sides: Sides, max_bytes: int = MAX_MERGE_BYTES) -> Texts:
    if not sides.are_files:
        raise CommandError("not all of its versions are files")
    contents = [version.content for version in sides.versions]
    if any(map(is_veiled, contents)):
        raise CommandError("you may not read it: see `venus acl`")
    base = sides.conflict.base or Content()
    if any(content.size > max_bytes for content in (base, *contents)):
        raise CommandError(f"a version is larger than {humane_size(max_bytes)}")
    failures = await fetch(volume, sides.wanted())
    read = volume.local.cache.contents.read
    try:
        return Texts(read(base, 0, base.size), [read(each, 0, each.size) for each in contents])
    except (NotCached, DamagedChunk):
        code = next(iter(failures.values()), errno.ETIMEDOUT)
        cause = "no server can be reached" if code == errno.ETIMEDOUT else os.strerror(code)
        raise CommandError(f"a version is not cached, and cannot be fetched: {cause}") from None
