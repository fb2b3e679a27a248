"""Changing directories: making, linking, removing and renaming."""

import errno
import stat

from msgspec.structs import replace

from cluster.host import Host
from cluster.volume import acl
from cluster.volume.ids import NO_VERSION
from cluster.volume.limits import MAX_LINKS, MAX_TARGET_BYTES
from cluster.volume.objects import Author, Kind, Object, Place
from venus_agent.cache.room import Room
from venus_agent.errors import error
from venus_agent.files.access import changeable, listed, quiet, require
from venus_agent.files.attributes import FILE_TYPES
from venus_agent.files.handles import Handles
from venus_agent.files.nodes import Life, Node, Nodes
from venus_agent.files.publisher import Publisher
from venus_agent.vfs import RENAME_EXCHANGE, RENAME_NOREPLACE, Caller
from venus_agent.volume import Volume

_KINDS = {bits: kind for kind, bits in FILE_TYPES.items() if kind is not Kind.MOUNT_POINT}


class NameOperations:
    def __init__(
        self, nodes: Nodes, handles: Handles, publisher: Publisher, room: Room, host: Host
    ) -> None:
        self._nodes = nodes
        self._handles = handles
        self._publisher = publisher
        self._room = room
        self._now_ns = host.now_ns

    def make(
        self, parent: Node, name: bytes, mode: int, caller: Caller, rdev: int, target: bytes
    ) -> Node:
        kind = _KINDS.get(stat.S_IFMT(mode) or stat.S_IFREG)
        if kind is None:
            raise error(errno.EINVAL)
        if len(target) > MAX_TARGET_BYTES:
            raise error(errno.ENAMETOOLONG)
        place = self._free_name(parent, name)
        mode, gid = _inherit(parent.object(), kind, stat.S_IMODE(mode), caller)
        fid = parent.volume.recorder.create(
            place, kind, mode, uid=caller.uid, gid=gid, target=target, rdev=rdev
        )
        return self._nodes.node_for(parent.volume, fid, place)

    def create(self, parent: Node, name: bytes, mode: int, caller: Caller) -> tuple[Node, int]:
        """The file gets its record when it is first saved, so that it arrives whole."""
        place = self._free_name(parent, name)
        volume = parent.volume
        mode, gid = _inherit(parent.object(), Kind.FILE, stat.S_IMODE(mode), caller)
        now_ns = self._now_ns()
        fid = volume.recorder.writer.fid()
        obj = Object(
            fid,
            Kind.FILE,
            mode,
            caller.uid,
            gid,
            now_ns,
            now_ns,
            now_ns,
            Author(),
            NO_VERSION,
            (place,),
        )
        node = self._nodes.node_for(volume, fid, place)
        self._nodes.conceive(node, obj)
        handle = self._handles.attach(node, writes=True)
        try:
            self._publisher.draft_of(node)
        except OSError:
            self._nodes.detach(node, Life.UNLINKED, obj)
            self._handles.release(handle)
            raise
        volume.recorder.vacancies.claim(place)
        return node, handle

    def link(self, node: Node, parent: Node, name: bytes) -> Node:
        to = self._free_name(parent, name)
        if node.volume is not parent.volume or node.life is Life.ARCHIVED:
            raise error(errno.EXDEV)
        if node.life is Life.UNBORN:
            self._publisher.publish(node)
        if node.life is not Life.LINKED:
            raise error(errno.ESTALE if node.life is Life.RETIRED else errno.ENOENT)
        quiet(node)
        obj = node.object()
        if obj.kind is Kind.DIRECTORY:
            raise error(errno.EPERM)
        if len(obj.links) >= MAX_LINKS:
            raise error(errno.EMLINK)
        place = node.volume.tree.place_of(obj, node.place)
        require(node.volume, place.directory, acl.READ | acl.WRITE)
        node.volume.recorder.link(obj, place, to)
        return node

    def remove(self, parent: Node, name: bytes, directory: bool) -> None:
        place = changeable(parent, name, 0 if self._unborn_at(parent, name) else acl.DELETE)
        volume = parent.volume
        if node := self._unborn_at(parent, name):
            if directory:
                raise error(errno.ENOTDIR)
            quiet(node)
            self._unlinked(node, node.object())
            if volume.tree.entry(place):
                self._nodes.name_changed(volume.id, place)  # another laptop's file was behind it
            return
        obj = volume.tree.at(place)
        if obj is None:
            raise error(errno.ENOENT)
        self._check_removable(volume, obj, directory)
        volume.recorder.remove(self._as_shown(volume, obj), place)
        self._after_removal(volume, obj)

    def rename(
        self, parent: Node, name: bytes, new_parent: Node, new_name: bytes, flags: int
    ) -> None:
        if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
            raise error(errno.EINVAL)
        if parent.volume is not new_parent.volume or parent.life is Life.ARCHIVED:
            raise error(errno.EXDEV)
        volume = parent.volume
        place = changeable(parent, name, acl.DELETE)
        to = changeable(new_parent, new_name, acl.INSERT)
        if flags == RENAME_NOREPLACE and self._exists(new_parent, new_name):
            raise error(errno.EEXIST)
        # A rename is how editors make a save visible, so what was written goes with it.
        obj = self._published(parent, name, even_if_born=self._exists(new_parent, new_name))
        target = self._published(new_parent, new_name, even_if_born=False)
        if obj is None or (target is None and flags == RENAME_EXCHANGE):
            raise error(errno.ENOENT)
        if target and target.fid == obj.fid:
            return
        self._check_movable(volume, obj, place, to)
        if target and flags == RENAME_EXCHANGE:
            require(volume, place.directory, acl.INSERT)
            self._check_movable(volume, target, to, place)
            volume.recorder.exchange(obj, place, target, to)
            self._moved(volume, target, to, place)
        else:
            if target:
                require(volume, to.directory, acl.DELETE)
                self._check_removable(volume, target, obj.kind is Kind.DIRECTORY)
            target = target and self._as_shown(volume, target)
            volume.recorder.rename(self._as_shown(volume, obj), place, to, target)
            if target:
                self._after_removal(volume, target)
        self._moved(volume, obj, place, to)

    def _free_name(self, parent: Node, name: bytes) -> Place:
        place = changeable(parent, name, acl.INSERT)
        if self._exists(parent, name):
            raise error(errno.EEXIST)
        self._room.take_for_names()
        return place

    def _exists(self, parent: Node, name: bytes) -> bool:
        return bool(self._unborn_at(parent, name) or parent.volume.tree.at(Place(parent.fid, name)))

    def _unborn_at(self, parent: Node, name: bytes) -> Node | None:
        unborn = self._nodes.unborn_in(parent.volume.id, parent.fid)
        return unborn.get(name) if unborn else None

    def _published(self, parent: Node, name: bytes, even_if_born: bool) -> Object | None:
        place = Place(parent.fid, name)
        node = self._unborn_at(parent, name)
        if node is None and (obj := parent.volume.tree.at(place)):
            node = self._nodes.current(parent.volume.id, obj.fid)
        quiet(node)
        if node and node.file and (node.life is Life.UNBORN or even_if_born):
            self._publisher.publish(node)
            self._publisher.closed(node)
        return parent.volume.tree.at(place)

    def _as_shown(self, volume: Volume, obj: Object) -> Object:
        """While a file is shared, programs cannot see a newer version, so they cannot end it."""
        node = self._nodes.current(volume.id, obj.fid)
        if node is None or node.file is None or node.file.base.content == obj.content:
            return obj
        base = node.file.base
        return replace(obj, content=base.content, content_version=base.content_version)

    def _check_removable(self, volume: Volume, obj: Object, directory: bool) -> None:
        if obj.kind is Kind.MOUNT_POINT:
            raise error(errno.EBUSY)
        if directory != (obj.kind is Kind.DIRECTORY):
            raise error(errno.ENOTDIR if directory else errno.EISDIR)
        quiet(self._nodes.current(volume.id, obj.fid))
        if directory:
            listed(volume, obj.fid)
            require(volume, obj.fid, acl.LOOKUP)
            if self._nodes.unborn_in(volume.id, obj.fid) or next(
                volume.tree.entries(obj.fid), None
            ):
                raise error(errno.ENOTEMPTY)

    def _check_movable(self, volume: Volume, obj: Object, place: Place, to: Place) -> None:
        reveals = obj.kind is Kind.FILE and place.directory != to.directory
        require(volume, place.directory, acl.DELETE | (acl.READ if reveals else 0))
        if obj.kind is Kind.DIRECTORY and any(
            up.fid == obj.fid for up in volume.tree.ancestors(to.directory)
        ):
            raise error(errno.EINVAL)

    def _moved(self, volume: Volume, obj: Object, place: Place, to: Place) -> None:
        if node := self._nodes.current(volume.id, obj.fid):
            node.place = to
            if node.file and node.file.opened_at == place:
                node.file.opened_at = to

    def _after_removal(self, volume: Volume, obj: Object) -> None:
        node = self._nodes.current(volume.id, obj.fid)
        if node and volume.tree.object(obj.fid) is None:
            self._unlinked(node, obj)

    def _unlinked(self, node: Node, obj: Object) -> None:
        self._nodes.detach(node, Life.UNLINKED, obj)
        self._publisher.unlinked(node)
        self._publisher.closed(node)


def _inherit(directory: Object, kind: Kind, mode: int, caller: Caller) -> tuple[int, int]:
    """The mode and group of a new object, which a set-group-ID directory decides."""
    if not directory.mode & stat.S_ISGID:
        return mode, caller.gid
    return mode | (stat.S_ISGID if kind is Kind.DIRECTORY else 0), directory.gid
