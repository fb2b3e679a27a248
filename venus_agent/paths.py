"""From a path that a user gave to what it names, for the handlers of commands.

Paths are bytes from the top of the mount, with no leading slash. Symlinks are not followed: the
command has done that.
"""

from typing import NamedTuple

from cluster.commands import printable
from cluster.volume.ids import ROOT, Fid
from cluster.volume.objects import TOP, Kind, Object, Place
from venus_agent.errors import CommandError
from venus_agent.files.access import listed
from venus_agent.vfs import patiently
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes


class Located(NamedTuple):
    """A mount point stands for the top of the volume that is mounted there."""

    volume: Volume
    place: Place
    object: Object | None
    missing: tuple[bytes, ...] = ()
    """The names of the path that follow `place`, if there is no directory at it."""


async def locate(volumes: Volumes, path: bytes) -> Located:
    """Follows the path as far as it leads, fetching directories as needed."""
    volume = volumes.root()
    if volume is None:
        raise CommandError("no server has been reached yet: see `venus status`")
    found = Located(volume, TOP, await directory(volume, ROOT, b""))
    names = [name for name in path.split(b"/") if name]
    for depth, name in enumerate(names):
        volume, _, parent, _ = found
        if parent is None or parent.kind is not Kind.DIRECTORY:
            return found._replace(missing=tuple(names[depth:]))
        await directory(volume, parent.fid, b"/".join(names[:depth]))
        place = Place(parent.fid, name)
        found = Located(volume, place, obj := volume.tree.at(place))
        if obj and obj.kind is Kind.MOUNT_POINT:
            volume = volumes.get(int(obj.target), (volume.id, place))
            top = await directory(volume, ROOT, b"/".join(names[: depth + 1]))
            found = Located(volume, TOP, top)
    return found


async def existing(volumes: Volumes, path: bytes) -> tuple[Volume, Place, Object]:
    volume, place, obj, missing = await locate(volumes, path)
    if obj is None or missing:
        raise CommandError(f"{shown(path)} does not exist")
    return volume, place, obj


async def directory(volume: Volume, fid: Fid, path: bytes) -> Object:
    """The directory, with its entries cached. `path` is for the message if that fails."""

    def without_a_miss() -> Object:
        if volume.attachment.is_offline and not volume.tree.listed(fid):
            raise TimeoutError
        return listed(volume, fid)

    try:
        return await patiently(without_a_miss)
    except TimeoutError:
        raise CommandError(f"{shown(path)} is not cached, and no server can be reached") from None
    except OSError as failure:
        raise CommandError(f"cannot list {shown(path)}: {failure.strerror}") from None


def is_within(path: bytes, top: bytes) -> bool:
    return not top or path == top or path.startswith(top + b"/")


def shown(path: bytes) -> str:
    return printable(path) if path else "the top of the mount"
