"""The unlisted `.codetta` folder at the top of each volume: conflicts and snapshots, read-only."""

import asyncio
import errno
import os.path
from collections.abc import Awaitable, Callable
from hashlib import blake2b

from msgspec.structs import replace

from cluster.protocol import refusals
from cluster.protocol.caching import LIST_SNAPSHOTS, ListDirectory, OfVolume
from cluster.volume.ids import ID_BYTES, NO_VERSION, ROOT, Fid
from cluster.volume.limits import RESERVED_NAME
from cluster.volume.objects import TOP, Author, Kind, Object, Place
from cluster.volume.view import ConflictView
from rpc2 import LinkDown, Priority, Refused
from venus_agent.errors import error
from venus_agent.files.nodes import Folder, Item
from venus_agent.remote.attachment import Session
from venus_agent.remote.installer import bindings_in
from venus_agent.remote.lister import pages
from venus_agent.vfs import Wait
from venus_agent.volume import Volume
from venus_agent.volumes import Volumes

BASE = b"base"

_FRESH_S = 1.0
_MAX_SUFFIX_BYTES = 16


def special_folder(volume: Volume, volumes: Volumes) -> Item:
    conflicts = _Conflicts(volumes)

    async def snapshots(session: Session) -> dict[bytes, Item]:
        taken = await session.call(LIST_SNAPSHOTS, OfVolume(volume.id))
        return {
            each.name.encode(): _folder(
                volume, each.seal, _listing(volume, ROOT, each.name), each.time_ns
            )
            for each in taken
        }

    top = {
        b"conflicts": _folder(volume, b"conflicts", conflicts),
        b"snapshots": _folder(volume, b"snapshots", _Fetched(volume, snapshots, _FRESH_S)),
    }
    return _folder(volume, RESERVED_NAME, _Fixed(top))


def conflict_id(volume: int, conflict: ConflictView) -> str:
    return blake2b(f"{volume} {conflict.id}".encode(), digest_size=6).hexdigest()


def version_path(volume: int, conflict: ConflictView, index: int | None) -> bytes:
    """Where a version can be read, from the top of the mount. None stands for the base."""
    folder = conflict_id(volume, conflict).encode()
    return b"/".join((RESERVED_NAME, b"conflicts", folder, _version_name(conflict, index)))


class _Fixed:
    def __init__(self, items: dict[bytes, Item]) -> None:
        self._items = items

    def items(self) -> dict[bytes, Item]:
        return self._items


class _Fetched:
    def __init__(
        self,
        volume: Volume,
        fetch: Callable[[Session], Awaitable[dict[bytes, Item]]],
        fresh_s: float,
    ) -> None:
        self._attachment = volume.attachment
        self._fetch = fetch
        self._fresh_s = fresh_s
        self._items: dict[bytes, Item] | None = None
        self._until_s = 0.0

    def items(self) -> dict[bytes, Item]:
        is_offline = self._attachment.is_offline
        if self._items is not None and (
            is_offline or asyncio.get_running_loop().time() < self._until_s
        ):
            return self._items
        raise error(errno.ETIMEDOUT) if is_offline else Wait(self._refresh)

    async def _refresh(self) -> None:
        try:
            if session := await self._attachment.attached():
                self._items = await self._fetch(session)
                self._until_s = asyncio.get_running_loop().time() + self._fresh_s
        except LinkDown:
            pass
        except Refused as refusal:
            raise error(
                errno.EACCES if refusal.code == refusals.FORBIDDEN else errno.ENOENT
            ) from None


class _Conflicts:
    def __init__(self, volumes: Volumes) -> None:
        self._volumes = volumes
        self._items: dict[bytes, Item] = {}
        self._revisions: list[int] = []

    def items(self) -> dict[bytes, Item]:
        revisions = [volume.local.conflicts.revision for volume in self._volumes]
        if revisions != self._revisions:
            self._revisions = revisions
            self._items = {
                conflict_id(volume.id, conflict).encode(): _versions(volume, conflict)
                for volume in self._volumes
                for conflict in volume.local.conflicts.all()
            }
        return self._items


def _versions(volume: Volume, conflict: ConflictView) -> Item:
    items = {
        _version_name(conflict, index): _item(volume, version, conflict.place, "")
        for index, version in enumerate(conflict.versions)
    }
    if conflict.base:
        base = replace(conflict.versions[0], content=conflict.base)
        items[_version_name(conflict, None)] = _item(volume, base, conflict.place, "")
    identity = b"".join(version.version for version in conflict.versions)
    return _folder(volume, conflict.id.encode() + identity, _Fixed(items), conflict.by.time_ns)


def _version_name(conflict: ConflictView, index: int | None) -> bytes:
    """It keeps the file's extension, so that programs know how to open it."""
    suffix = os.path.splitext(conflict.place.name)[1]
    suffix = suffix if len(suffix) <= _MAX_SUFFIX_BYTES else b""
    if index is None:
        return BASE + suffix
    device = conflict.versions[index].author.device.encode().replace(b"/", b"_")[:200]
    return b"%d-%s%s" % (index + 1, device, suffix)


def _listing(volume: Volume, directory: Fid, snapshot: str) -> Folder:
    async def fetch(session: Session) -> dict[bytes, Item]:
        request = ListDirectory(volume.id, directory, b"", snapshot)
        return {
            name: _item(volume, binding.object, Place(directory, name), snapshot)
            async for listing in pages(session, request, Priority.FOREGROUND)
            for name, binding in bindings_in(listing)
        }

    return _Fetched(volume, fetch, float("inf") if snapshot else _FRESH_S)


def _item(volume: Volume, obj: Object, place: Place, snapshot: str) -> Item:
    if obj.kind is Kind.MOUNT_POINT:
        # Another volume has snapshots of its own.
        return Item(volume, replace(obj, kind=Kind.DIRECTORY), place, snapshot, _Fixed({}))
    folder = _listing(volume, obj.fid, snapshot) if obj.kind is Kind.DIRECTORY else None
    return Item(volume, obj, place, snapshot, folder)


def _folder(volume: Volume, identity: bytes, folder: Folder, time_ns: int = 0) -> Item:
    fid = Fid(blake2b(identity, digest_size=ID_BYTES).digest())
    obj = Object(
        fid, Kind.DIRECTORY, 0o555, 0, 0, time_ns, time_ns, time_ns, Author(), NO_VERSION, (TOP,)
    )
    return Item(volume, obj, TOP, "", folder)
