"""What an operation needs before it can start: a cached directory, the rights, a quiet file."""

import errno
from functools import partial

from cluster.volume import acl
from cluster.volume.ids import ROOT, Fid
from cluster.volume.limits import MAX_NAME_BYTES, RESERVED_NAME, InvalidRecord, check_name
from cluster.volume.objects import TOP, Kind, Object, Place
from venus_agent.errors import error
from venus_agent.files.nodes import Life, Node
from venus_agent.repair.blocking import blocker
from venus_agent.vfs import Wait
from venus_agent.volume import Volume


def listed(volume: Volume, directory: Fid) -> Object:
    """The directory, with all its entries cached. Offline, a miss is never taken for absence."""
    obj = volume.tree.object(directory)
    if obj is None and directory != ROOT:
        raise error(errno.ENOENT)
    if obj and obj.kind is not Kind.DIRECTORY:
        raise error(errno.ENOTDIR)
    if obj is None or not volume.tree.listed(directory):
        if volume.attachment.is_offline:
            raise volume.miss(volume.tree.place_of(obj) if obj else TOP, is_directory=True)
        raise Wait(partial(volume.lister.fetch, directory))
    return obj


def require(volume: Volume, directory: Fid, rights: int) -> None:
    """Where the ACL is not cached, the server has the first word as well as the last."""
    obj = volume.tree.object(directory)
    if obj and volume.rights_in(obj) & rights != rights:
        raise error(errno.EACCES)


def changeable(parent: Node, name: bytes, rights: int) -> Place:
    """A name in a directory that the user may change so."""
    if parent.life is not Life.LINKED:
        raise error(errno.EROFS if parent.life is Life.ARCHIVED else errno.ENOENT)
    if name == RESERVED_NAME and parent.fid == ROOT:
        raise error(errno.EROFS)
    try:
        check_name(name)
    except InvalidRecord:
        raise error(errno.ENAMETOOLONG if len(name) > MAX_NAME_BYTES else errno.EINVAL) from None
    listed(parent.volume, parent.fid)
    require(parent.volume, parent.fid, rights | acl.LOOKUP)
    place = Place(parent.fid, name)
    if blocker(parent.volume, place):
        raise error(errno.EBUSY)
    return place


def quiet(node: Node | None) -> None:
    """Waits while a thread reads the file's draft."""
    if node and node.file and node.file.folding:
        raise Wait(node.file.folding.wait)
