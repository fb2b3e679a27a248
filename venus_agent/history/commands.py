"""The handlers of `venus history` and `restore`."""

from functools import partial

from cluster.volume.objects import Kind
from venus_agent.control.messages import history as messages
from venus_agent.control.server import ControlServer, Note
from venus_agent.errors import CommandError
from venus_agent.history.restore import restore
from venus_agent.history.sources import Version, gather
from venus_agent.paths import shown
from venus_agent.status import iso_time
from venus_agent.venus import Venus


def add_history_commands(venus: Venus, control: ControlServer) -> None:
    control.add(messages.HISTORY, lambda path, _: history(venus, path))
    control.add(messages.RESTORE, partial(_restore, venus))


async def history(venus: Venus, path: bytes) -> messages.History:
    """Of a name and, if that is or was a directory, of the names in it."""
    await venus.kernel.settle()
    found = await gather(venus, path, max_depth=1)
    groups = sorted(filter(None, found.versions.values()), key=lambda each: each[-1].by.time_ns)
    if not groups and found.current is None and found.is_complete:
        raise CommandError(f"{shown(path)} does not exist, and has no history")
    versions = [_earlier(version) for group in groups for version in group]
    return messages.History(versions[::-1], found.is_complete)


async def _restore(venus: Venus, request: messages.Restore, note: Note) -> messages.Restored:
    return await restore(venus, request, note)


def _earlier(version: Version) -> messages.Earlier:
    obj, by = version.object, version.by
    is_unsent = version.place is None and obj.kind is Kind.FILE
    return messages.Earlier(
        version.id,
        version.path,
        obj.kind.name.lower(),
        obj.content.size,
        obj.author.user,
        "unsent" if is_unsent else "removed" if version.removed else "replaced",
        by.user,
        by.device,
        iso_time(by.time_ns),
    )
