"""Gathering what was once at a path: from the servers' history, the log and the trash."""

import asyncio
from collections import defaultdict
from contextlib import suppress
from hashlib import blake2b
from itertools import islice
from typing import NamedTuple

from msgspec import msgpack

from cluster.protocol.caching import LIST_HISTORY, ListHistory
from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import Author, Kind, Object, Past, Place
from cluster.volume.records import Create, Remove, Rename, Store
from rpc2 import LinkDown
from venus_agent import paths
from venus_agent.cml.log import Pending
from venus_agent.errors import CommandError
from venus_agent.remote.policy import State
from venus_agent.unsent.changes import Describer
from venus_agent.unsent.undo import as_seen
from venus_agent.venus import Venus
from venus_agent.volume import Volume

_CALLS_AT_ONCE = 32
_MOMENT_NS = 10**9


class Version(NamedTuple):
    """What was at `path` until `by` replaced or removed it."""

    path: bytes
    object: Object
    by: Author
    removed: bool
    place: Place | None = None
    """Where a server will vouch for it. None for what only the trash has."""
    removal: Pending | None = None
    """The record that removed it, while that is still in the log."""

    @property
    def id(self) -> str:
        """The same wherever it is learnt from."""
        obj = self.object
        return blake2b(msgpack.encode((self.path, obj.fid, obj.content)), digest_size=4).hexdigest()


class Gathered(NamedTuple):
    volume: Volume
    current: Object | None
    versions: dict[bytes, list[Version]]
    """By path from the top of the mount, oldest first."""
    is_complete: bool


async def gather(venus: Venus, top: bytes, max_depth: int | None) -> Gathered:
    """For a path and what was beneath it, to a depth, within one volume."""
    volume, _, current, missing = await paths.locate(venus.volumes, top)
    if volume.policy.state() is State.CONNECTED:
        await volume.reintegrator.drain()
    # The log is read first, so that a record which is sent meanwhile is in one or the other.
    logged, trashed = _local_versions(venus, volume)
    versions: dict[bytes, list[Version]] = defaultdict(list)
    is_complete = False
    with suppress(LinkDown):
        for version in await _remote_versions(venus, volume, top, max_depth):
            versions[version.path].append(version)
        is_complete = True
    for version in sorted(logged + trashed, key=lambda each: each.by.time_ns):
        below = version.path[len(top) :].strip(b"/")
        is_near = max_depth is None or below.count(b"/") + bool(below) <= max_depth
        if is_near and paths.is_within(version.path, top):
            _add(versions[version.path], version)
    return Gathered(volume, None if missing else current, versions, is_complete)


def _add(known: list[Version], new: Version) -> None:
    """Keeps the servers' order among their own versions, since clocks may differ."""
    twins = [each for each in known if each.id == new.id] if new.place is None else []
    if any(t is known[-1] or abs(t.by.time_ns - new.by.time_ns) < _MOMENT_NS for t in twins):
        return  # the trash tells of the same event
    later = (n for n, each in enumerate(known) if each.by.time_ns > new.by.time_ns)
    known.insert(len(known) if new.place else next(later, len(known)), new)


def _local_versions(venus: Venus, volume: Volume) -> tuple[list[Version], list[Version]]:
    log, describer = volume.local.log, Describer(venus, volume)
    user, device = venus.identity.user, venus.identity.name
    trash = [each for each in venus.cache.trash.all() if each.volume == volume.id]
    bodies = {each.object.fid: each.object for each in trash}
    logged = []
    for pending in log.unacknowledged():
        record = log.record(pending)
        by = Author(user, device, record.time_ns)
        if isinstance(record, Remove | Store):
            seen = record.seen
        elif isinstance(record, Create | Rename) and record.replaces and pending.displaces:
            seen = record.replaces
        else:
            continue
        obj = as_seen(seen, by.time_ns) if seen.content is not None else bodies.get(seen.fid)
        removal = pending if isinstance(record, Remove) else None
        if obj:
            path = describer.path(seen.place)
            logged.append(Version(path, obj, by, bool(removal), seen.place, removal))
    top = venus.volumes.beneath(volume.id, b"")
    trashed = [
        Version(_join(top, each.path), each.object, Author(user, device, each.time_ns), True)
        for each in trash
    ]
    return logged, trashed


async def _remote_versions(
    venus: Venus, volume: Volume, top: bytes, max_depth: int | None
) -> list[Version]:
    """Goes down through the directories that are at each path, and those that were."""
    start = venus.volumes.beneath(volume.id, b"")
    names = [name for name in top[len(start) :].split(b"/") if name]
    found: list[Version] = []
    level: dict[Fid, bytes] = {ROOT: start}
    met = {ROOT}
    depth = -len(names)
    while level and (max_depth is None or depth < max_depth):
        name = names[depth] if depth < 0 else b""
        below: dict[Fid, bytes] = {}
        remaining = iter(level.items())
        while batch := dict(islice(remaining, _CALLS_AT_ONCE)):
            replies = await asyncio.gather(
                *(_directory(volume, Place(fid, name)) for fid in batch), return_exceptions=True
            )
            for path, reply in zip(batch.values(), replies, strict=True):
                if isinstance(reply, BaseException):
                    raise reply
                below.update((fid, _join(path, child)) for child, fid in reply[1])
                found += (
                    Version(_join(path, p.place.name), p.object, p.by, p.removed, p.place)
                    for p in (reply[0] if depth >= -1 else ())
                )
        level = {fid: path for fid, path in below.items() if fid not in met}
        met.update(level)
        depth += 1
    return found


async def _directory(volume: Volume, place: Place) -> tuple[list[Past], list[tuple[bytes, Fid]]]:
    """The history of a name, or of all names, and the directories that have or had them."""
    session = await volume.attachment.attached()
    if session is None:
        raise LinkDown("no server can be reached")
    pasts: list[Past] = []
    page = await session.call(LIST_HISTORY, ListHistory(volume.id, place))
    while page.cursor:
        pasts += page.versions
        page = await session.call(LIST_HISTORY, ListHistory(volume.id, place, page.cursor))
    pasts += page.versions
    children = [(past.place.name, past.object) for past in pasts]
    tree = volume.tree
    if place.directory == ROOT or tree.object(place.directory):
        with suppress(CommandError):
            await paths.directory(volume, place.directory, b"")
        names = [place.name] if place.name else [name for name, _ in tree.entries(place.directory)]
        children += [(n, obj) for n in names if (obj := tree.at(Place(place.directory, n)))]
    return pasts, [(name, obj.fid) for name, obj in children if obj.kind is Kind.DIRECTORY]


def _join(folder: bytes, name: bytes) -> bytes:
    return folder + b"/" + name if folder else name
