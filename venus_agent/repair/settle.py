"""Settling one conflict: a `Repair` record for the servers, and its likely result for the cache.

The record names the versions that were seen here, so one that changes meanwhile stays in conflict.
The cached rows are in doubt until a server has told what really came of it.
"""

from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from cluster.commands import plural
from cluster.content import index, merge
from cluster.content.compression import pack
from cluster.host import Host
from cluster.volume import acl, keys
from cluster.volume.asides import names_beside
from cluster.volume.companions import companions_of, database_of, journals_of
from cluster.volume.ids import ROOT
from cluster.volume.objects import Author, ConflictKind, Content, Entry, Kind, Object, Place
from cluster.volume.records import Repair, Seen
from cluster.volume.view import ConflictView
from venus_agent import paths
from venus_agent.errors import CommandError
from venus_agent.remote.policy import State
from venus_agent.repair.sides import Sides, Texts, fetch, read_all, sides_of
from venus_agent.vfs import patiently
from venus_agent.volume import Volume

BOTH = "both"
MERGE = "merge"
UNION = "union"


class Settled(NamedTuple):
    kept: Object
    aside: tuple[bytes, ...]
    """The new names, in the same directory, of versions that were kept as well."""


async def settle(host: Host, volume: Volume, conflict: ConflictView, keep: str) -> Settled:
    """`keep` is BOTH, MERGE, UNION, or a version as `Sides.called` takes it.

    A report has one version, which stays whatever is chosen. Raises CommandError, having changed
    nothing.
    """
    sides = sides_of(volume, conflict)
    if len(sides.versions) > 1 and keep in (MERGE, UNION):
        merged = combine(sides, await read_all(volume, sides), keep)
        if merged.clashes:
            raise CommandError(
                f"the edits clash in {plural(merged.clashes, 'place')}: edit the output of"
                " `venus diff --merged`, and give it to `venus repair --with`"
            )
        return await settle_with(host, volume, sides, merged.data)
    is_choice = len(sides.versions) > 1 and keep != BOTH
    kept = sides.called(keep) if is_choice else conflict.shown
    await reach(volume, conflict)
    # With its bytes, the record can contend again if an opposing repair has dropped them.
    content = sides.versions[kept].content
    cache = volume.local.cache
    with cache.evictor.holding(content):
        is_strong = volume.policy.state() is State.CONNECTED
        if is_choice and is_strong and content.size <= cache.room.limit_bytes // 4:
            await fetch(volume, [w for w in sides.wanted() if w.version.content == content])
        if cache.contents.is_loose(content):
            await cache.checkpoint()
        has_bytes = len(sides.versions) > 1 and cache.contents.is_complete(content)
        is_file = sides.versions[kept].kind is Kind.FILE
        return _record(host, volume, sides, kept, content if has_bytes and is_file else None, keep)


async def settle_with(host: Host, volume: Volume, sides: Sides, data: bytes) -> Settled:
    """Makes `data` the file's one version."""
    files = [n for n, version in enumerate(sides.versions) if version.kind is Kind.FILE]
    if not files:
        raise CommandError("none of its versions is a file")
    await reach(volume, sides.conflict)
    for place in journals_of(sides.place):
        if (journal := volume.tree.at(place)) and journal.content.size:
            raise CommandError("its journal fits no other bytes: keep one version, or both")
    content, chunks = index.split(data)
    packed = await host.offload(lambda: [(name, pack(c), len(c)) for name, c in chunks.items()])
    cache = volume.local.cache
    await patiently(lambda: cache.room.take(len(data)))
    kept = sides.conflict.shown if sides.conflict.shown in files else files[0]
    _check(volume, sides)
    with cache.database:
        for chunk in packed:
            cache.contents.keep(*chunk)
    return _record(host, volume, sides, kept, content, MERGE)


def combine(sides: Sides, texts: Texts, how: str) -> merge.Merged:
    """In the servers' order of versions, so that every laptop gets the same bytes."""
    data, *others = texts.versions
    first, *devices = (version.author.device for version in sides.versions)
    clashes = 0
    try:
        for other, device in zip(others, devices, strict=True):
            if how == UNION:
                data = merge.union(texts.base, data, other)
            else:
                data, more = merge.merge(texts.base, data, other, (first, device))
                clashes += more
    except merge.NotText as cause:
        raise CommandError(f"it cannot be merged: {cause}") from None
    return merge.Merged(data, clashes)


def follows_database(volume: Volume, place: Place) -> bool:
    """Whether this is the journal of a database in conflict, and so is settled with it."""
    conflict = volume.local.conflicts.at(database) if (database := database_of(place)) else None
    return conflict is not None and len(conflict.versions) > 1


async def reach(volume: Volume, conflict: ConflictView) -> None:
    """Caches the conflict's directory, if the link allows."""
    fid = ROOT
    with suppress(CommandError):
        for name in conflict.path.split(b"/"):
            if volume.tree.listed(conflict.place.directory):
                return
            await paths.directory(volume, fid, b"")
            if (entry := volume.tree.entry(Place(fid, name))) is None:
                return
            fid = entry.fid


def _check(volume: Volume, sides: Sides) -> None:
    place = sides.place
    conflict = volume.local.conflicts.at(place)
    if conflict is None or sides_of(volume, conflict).versions != sides.versions:
        raise CommandError("it changed just now: look at it again")
    if follows_database(volume, place):
        raise CommandError("it is a database's journal: settle the database, and it follows")
    fids = {obj.fid for each in (place, *companions_of(place)) if (obj := volume.tree.at(each))}
    for draft in volume.local.cache.drafts.all():
        if draft.header.volume == volume.id and draft.object.fid in fids:
            raise CommandError("a program is still writing it: save and close it first")


def _record(
    host: Host, volume: Volume, sides: Sides, kept: int, content: Content | None, how: str
) -> Settled:
    _check(volume, sides)
    place, winner = sides.place, sides.versions[kept]
    others = [version for n, version in enumerate(sides.versions) if n != kept]
    spared = [each for each in others if how == BOTH or _may_hold_files(volume, each)]
    dropped = [each for each in others if each not in spared]
    needed = acl.READ | acl.WRITE | (acl.INSERT if spared else 0)
    if any(not each.kind is winner.kind is Kind.FILE for each in dropped):
        needed |= acl.DELETE
    directory = volume.tree.object(place.directory)
    if directory and (lacking := needed & ~volume.rights_in(directory)):
        raise CommandError(f"you lack the rights '{acl.format_rights(lacking)}': see `venus acl`")
    aside: dict[bytes, Object] = {}
    for version in spared:
        names = names_beside(place, version)
        aside[next(n for n in names if n not in aside and _is_free(volume, place, n))] = version
    record = Repair(
        volume.recorder.writer.store_id(),
        host.now_ns(),
        Seen.of(winner, place),
        content,
        tuple(Seen.of(version, place) for version in dropped),
        tuple((Seen.of(version, place), name) for name, version in aside.items()),
    )
    if content is not None and content != winner.content:
        origin = volume.recorder.origin
        winner = replace(
            winner,
            content=content,
            content_version=record.id,
            mtime_ns=record.time_ns,
            author=Author(origin.user, origin.device, record.time_ns),
        )
    with volume.tree.announcing():
        volume.recorder.submit_unseen(record)
        _show(volume, sides, record, winner, aside)
    return Settled(winner, tuple(aside))


def _show(
    volume: Volume, sides: Sides, record: Repair, winner: Object, aside: dict[bytes, Object]
) -> None:
    tree, place = volume.tree, sides.place
    is_other = record.seen.fid != sides.shown.fid
    tree.lineage.cause = record.id
    volume.local.conflicts.put(place, None)
    for companion in companions_of(place) if len(sides.versions) > 1 else ():
        if (journal := tree.at(companion)) and journal.kind is Kind.FILE:
            volume.local.conflicts.put(companion, None)
            if is_other:
                tree.put_entry(companion, None)  # it would corrupt the version that now shows
    if tree.listed(place.directory) is None:
        return
    cached = tree.at(place)
    stays = cached and all(cached.fid != version.fid for version in aside.values())
    if cached and stays and (not is_other or sides.conflict.kind is ConflictKind.CONTENT):
        # Programs know the file by this fid, and the rules find a version by its bytes.
        winner = replace(winner, fid=cached.fid, links=cached.links)
    elif cached and stays and len(cached.links) == 1:
        tree.drop_object(cached.fid)
    for name, version in (*aside.items(), (place.name, winner)):
        to = Place(place.directory, name)
        links = (to, *(link for link in version.links if link != place))
        tree.put_object(replace(version, links=links, version=record.id))
        tree.put_entry(to, Entry(version.fid, record.id))
        volume.local.doubts.add(keys.object_key(version.fid))
        volume.local.cache.evictor.used(volume.id, version.fid)


def _may_hold_files(volume: Volume, version: Object) -> bool:
    """Such a version is never dropped."""
    if version.kind is Kind.DIRECTORY and volume.tree.listed(version.fid):
        return next(volume.tree.entries(version.fid), None) is not None
    return version.kind in (Kind.DIRECTORY, Kind.MOUNT_POINT)


def _is_free(volume: Volume, beside: Place, name: bytes) -> bool:
    place = Place(beside.directory, name)
    return not volume.tree.entry(place) and not volume.local.conflicts.at(place)
