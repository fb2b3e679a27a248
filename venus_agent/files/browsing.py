"""Reading directories: looking names up and listing them, across mount points."""

import errno
import stat
from collections.abc import Iterator
from hashlib import blake2b
from heapq import merge

from cluster.volume import acl
from cluster.volume.ids import ROOT, Fid
from cluster.volume.limits import RESERVED_NAME
from cluster.volume.objects import TOP, Kind, Object, Place
from venus_agent.cache.tree import cookie_of
from venus_agent.errors import error
from venus_agent.files.access import listed
from venus_agent.files.attributes import FILE_TYPES
from venus_agent.files.nodes import Item, Life, Node, Nodes, inode_of
from venus_agent.files.special import special_folder
from venus_agent.repair.blocking import blocker
from venus_agent.vfs import Listed
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes


class Browser:
    def __init__(self, nodes: Nodes, volumes: Volumes) -> None:
        self._nodes = nodes
        self._volumes = volumes
        self._special: dict[int, Item] = {}

    def lookup(self, parent: Node, name: bytes) -> Node | None:
        volume = parent.volume
        if parent.folder:
            item = parent.folder.items().get(name)
            return self._archived(parent, name, item) if item else None
        if parent.life is not Life.LINKED:
            return None
        if name == RESERVED_NAME and parent.fid == ROOT:
            if volume.id not in self._special:
                self._special[volume.id] = special_folder(volume, self._volumes)
            return self._archived(parent, name, self._special[volume.id])
        unborn = self._nodes.unborn_in(volume.id, parent.fid)
        if unborn and name in unborn:
            return unborn[name]
        directory = listed(volume, parent.fid)
        place = Place(parent.fid, name)
        if link := blocker(volume, place):
            return self._archived(parent, name, link)
        obj = volume.tree.at(place)
        if obj is None:
            _require_lookup(volume, directory)
            return None
        if obj.kind is Kind.MOUNT_POINT:
            mounted = self._volumes.get(int(obj.target), (volume.id, place))
            return self._nodes.node_for(mounted, ROOT, TOP)
        return self._nodes.node_for(volume, obj.fid, place)

    def readdir(self, node: Node, cookie: int) -> Iterator[Listed]:
        volume = node.volume
        above = node.inode
        lines: Iterator[Listed] = iter(())
        if node.folder:
            # The kernel keeps every listing, and nothing else would tell it that this one changed.
            self._nodes.kernel.invalidate_node(node.id, content=True)
            items = node.folder.items().items()
            every = (
                Listed(n, cookie_of(n), _archived_inode(node, n), FILE_TYPES[i.object.kind])
                for n, i in items
            )
            lines = iter(sorted((line for line in every if line.cookie > cookie), key=_cookie))
        elif node.life is Life.LINKED:
            directory = listed(volume, node.fid)
            if next(volume.tree.entries(node.fid), None) is None:
                _require_lookup(volume, directory)
            above = inode_of(volume.id, directory.links[0].directory)
            lines = self._lines(volume, node.fid, cookie)
        dots = [Listed(b".", 1, node.inode, stat.S_IFDIR), Listed(b"..", 2, above, stat.S_IFDIR)]
        return merge(dots[cookie:], lines, key=_cookie)

    def _lines(self, volume: Volume, directory: Fid, cookie: int) -> Iterator[Listed]:
        unborn = dict(self._nodes.unborn_in(volume.id, directory) or {})
        new = (
            Listed(name, cookie_of(name), node.inode, stat.S_IFREG) for name, node in unborn.items()
        )
        old = (
            Listed(name, at, _inode(volume, obj), _type(volume, obj, directory, name))
            for at, name, entry in volume.tree.listing(directory, cookie)
            if name not in unborn and (obj := volume.tree.object(entry.fid))
        )
        return merge(
            sorted((line for line in new if line.cookie > cookie), key=_cookie), old, key=_cookie
        )

    def _archived(self, parent: Node, name: bytes, item: Item) -> Node:
        return self._nodes.archived(item, _archived_inode(parent, name))


def _require_lookup(volume: Volume, directory: Object) -> None:
    """A server shows no entries without the right, and that must not pass for emptiness."""
    if not volume.rights_in(directory) & acl.LOOKUP:
        raise error(errno.EACCES)


def _inode(volume: Volume, obj: Object) -> int:
    if obj.kind is Kind.MOUNT_POINT:
        return inode_of(int(obj.target), ROOT)
    return inode_of(volume.id, obj.fid)


def _type(volume: Volume, obj: Object, directory: Fid, name: bytes) -> int:
    return stat.S_IFLNK if blocker(volume, Place(directory, name)) else FILE_TYPES[obj.kind]


def _archived_inode(parent: Node, name: bytes) -> int:
    return int.from_bytes(blake2b(parent.inode.to_bytes(8) + name, digest_size=8).digest()) >> 1


def _cookie(line: Listed) -> int:
    return line.cookie
