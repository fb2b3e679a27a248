"""Choosing what `venus restore` brings back."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import pairwise

from cluster.volume.objects import Kind
from venus_agent.cml.log import Stage
from venus_agent.cml.order import with_dependents
from venus_agent.control.messages.history import Restore, Restored
from venus_agent.errors import CommandError
from venus_agent.history.revival import Revival
from venus_agent.history.sources import Gathered, Version, gather
from venus_agent.paths import locate, shown
from venus_agent.unsent.undo import back_out
from venus_agent.venus import Venus

OCCASION_GAP_NS = 60 * 10**9
"""Removals that follow each other this closely count as one mistake."""

Progress = Callable[[int], Awaitable[None]]


async def restore(venus: Venus, request: Restore, progress: Progress | None = None) -> Restored:
    """Brings back a file's earlier version, or what was removed at or beneath a path.

    Beneath a directory it only fills names that are free. A file that it replaces stays in the
    servers' history or, if no server has it yet, in the trash.
    """
    await venus.kernel.settle()
    await venus.publisher.idle()
    path = request.path
    found = await gather(venus, path, None)
    result = Restored(is_complete=found.is_complete)
    revival = Revival(venus, found.volume, result, progress)
    named = _named(found, request)
    if named and named.object.kind is not Kind.DIRECTORY:
        target = path if request.to is None else request.to
        if target != path and await _exists(venus, target):
            raise CommandError(f"{shown(target)} exists: give --to a new name")
        chosen = [named._replace(path=target)]
    elif request.to is not None:
        raise CommandError("--to is for one file: a folder returns to where it was")
    else:
        chosen, result.older = await _removed(venus, found, named, request.everything)
    if not chosen:
        raise CommandError(_nothing(found, f"nothing was removed from {shown(path)}"))
    chosen = [*await _missing_parents(venus, chosen[0].path), *chosen]
    # A removal that was never sent is better taken back: then the servers never hear of it.
    replaceable = _take_back(found, chosen) if request.to is None else set()
    await revival.run(chosen, replaceable | ({path} if found.current and named else set()))
    await venus.cache.checkpoint()
    await venus.kernel.settle()
    return result


def _named(found: Gathered, request: Restore) -> Version | None:
    """The version of the path itself that is meant. None for a directory that is still there."""
    current, own = found.current, found.versions.get(request.path, [])
    if request.version:
        own = [version for version in own if version.id == request.version.lower()]
        lack = f"{shown(request.path)} has no version {request.version}: see `venus history`"
    elif current and current.kind is Kind.DIRECTORY:
        return None
    else:
        now = current and (current.content, current.target)
        own = [each for each in own if (each.object.content, each.object.target) != now]
        lack = f"no earlier version of {shown(request.path)} is known"
    if not own:
        raise CommandError(_nothing(found, lack))
    return own[-1]


def _nothing(found: Gathered, message: str) -> str:
    return message if found.is_complete else f"{message} (no server could be asked)"


async def _exists(venus: Venus, path: bytes) -> bool:
    found = await locate(venus.volumes, path)
    return found.object is not None and not found.missing


async def _removed(
    venus: Venus, found: Gathered, folder: Version | None, everything: bool
) -> tuple[list[Version], int]:
    """Those of the last occasion, parents first, and the number of others."""
    gone = {}
    for path, versions in found.versions.items():
        # Offline, it is not known whether a name in a directory that is not cached is free.
        with suppress(CommandError):
            if versions and versions[-1].removed and not await _exists(venus, path):
                gone[path] = versions[-1]
    if folder:
        gone[folder.path] = folder
    if not gone:
        return [], 0
    last = (folder or max(gone.values(), key=lambda each: each.by.time_ns)).by
    times_ns = sorted(each.by.time_ns for each in gone.values() if each.by.device == last.device)
    gaps = (b for a, b in pairwise(times_ns) if b - a > OCCASION_GAP_NS and b <= last.time_ns)
    since_ns = max(gaps, default=times_ns[0])
    chosen: dict[bytes, Version] = {}
    for path, version in gone.items():
        if everything or (version.by.device == last.device and version.by.time_ns >= since_ns):
            while path in gone and path not in chosen:
                chosen[path] = gone[path]
                path = path.rpartition(b"/")[0]
    return [chosen[path] for path in sorted(chosen)], len(gone) - len(chosen)


async def _missing_parents(venus: Venus, path: bytes) -> list[Version]:
    parents: list[Version] = []
    while (path := path.rpartition(b"/")[0]) and not await _exists(venus, path):
        versions = (await gather(venus, path, 0)).versions.get(path, [])
        folders = [each for each in versions if each.object.kind is Kind.DIRECTORY]
        if not folders:
            raise CommandError(f"the folder {shown(path)} does not exist: make it first")
        parents.insert(0, folders[-1])
    return parents


def _take_back(found: Gathered, chosen: list[Version]) -> set[bytes]:
    """Gives the paths that are back. The trash may hold later bytes for some."""
    local = found.volume.local
    removals = {
        each.removal: version.path
        for version in chosen
        for each in (version, *found.versions.get(version.path, ()))
        if each.removal and each.object.fid == version.object.fid
    }
    free = {p for p in removals if local.log.holds(p) and p.stage is Stage.FRESH}
    closure = with_dependents(local.log.unacknowledged(), free.__contains__)
    if not closure or not free.issuperset(closure):
        return set()
    back_out(local, closure)
    return {removals[pending] for pending in closure}
