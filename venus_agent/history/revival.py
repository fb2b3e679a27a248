"""Putting earlier versions back, as new changes like any others."""

import asyncio
import errno
import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack

from cluster.protocol.transfer import FileVersion
from cluster.volume import acl, keys
from cluster.volume.ids import Fid
from cluster.volume.limits import RESERVED_NAME, InvalidRecord, check_name
from cluster.volume.objects import Kind, Object, Place, is_veiled
from venus_agent.control.messages.history import Problem, Restored
from venus_agent.errors import CommandError
from venus_agent.history.sources import Version
from venus_agent.paths import locate
from venus_agent.remote.fetcher import Wanted
from venus_agent.repair.sides import fetch
from venus_agent.venus import Venus
from venus_agent.volume import Volume

_BATCH_FILES = 500


class Revival:
    """For one command. What it cannot bring back goes into `result`, and holds up nothing else."""

    def __init__(
        self,
        venus: Venus,
        source: Volume,
        result: Restored,
        progress: Callable[[int], Awaitable[None]] | None,
    ) -> None:
        self._venus = venus
        self._cache = venus.cache
        self._source = source
        self._result = result
        self._progress = progress
        self._reborn: dict[Fid, Fid] = {}

    async def run(self, versions: list[Version], replaceable: set[bytes]) -> None:
        """Parents come first. A name that is in use is left alone, unless it is `replaceable`."""
        for batch in self._batches(versions):
            with ExitStack() as stack:
                wanted = {each.path: self._wanted(each) for each in batch if each.place}
                for version in batch:
                    stack.enter_context(self._cache.evictor.holding(version.object.content))
                failures = await fetch(self._source, [w for w in wanted.values() if w])
                # A laptop holds, durably, every chunk that its unsent work needs.
                await self._cache.checkpoint()
                for version in batch:
                    want = wanted.get(version.path)
                    code = failures.get(want, errno.ETIMEDOUT) if want else errno.ENOENT
                    try:
                        await self._revive(version, version.path in replaceable, code)
                        self._result.count += 1
                    except CommandError as problem:
                        self._result.problems.append(Problem(version.path, str(problem)))
                    await asyncio.sleep(0)
            if self._progress:
                await self._progress(self._result.count)

    def _batches(self, versions: list[Version]) -> Iterator[list[Version]]:
        batch: list[Version] = []
        size_bytes = 0
        for version in versions:
            size_bytes += version.object.content.size
            if len(batch) == _BATCH_FILES or size_bytes > self._cache.room.limit_bytes // 8:
                yield batch
                batch, size_bytes = [], version.object.content.size
            batch.append(version)
        yield batch

    def _wanted(self, version: Version) -> Wanted | None:
        obj = version.object
        is_back = (now := self._source.tree.object(obj.fid)) and now.content == obj.content
        if version.place is None or not obj.content.root or (version.removal and is_back):
            return None
        return Wanted(FileVersion(obj.fid, version.place, obj.content))

    async def _revive(self, version: Version, may_replace: bool, code: int) -> None:
        """`code` says why its content is not in the cache, if it is not."""
        old = version.object
        volume, place, now, missing = await locate(self._venus.volumes, version.path)
        if missing:
            raise CommandError("its folder could not be restored")
        if now and (now.kind, now.content, now.target) == (old.kind, old.content, old.target):
            return
        unborn = self._venus.nodes.unborn_in(volume.id, place.directory) or ()
        if place.name in unborn or (
            now and not (may_replace and now.kind is old.kind is Kind.FILE)
        ):
            raise CommandError("something else has its name: move that away, or use --to")
        if is_veiled(old.content):
            raise CommandError("you may not read it: see `venus acl`")
        if not self._cache.contents.is_complete(old.content):
            causes = {errno.ETIMEDOUT: "no server can be reached", errno.ENOENT: "it was evicted"}
            raise CommandError(f"its content is not here: {causes.get(code, os.strerror(code))}")
        with volume.tree.announcing():
            if now:
                self._replace(volume, place, now, old)
            else:
                self._create(volume, place, old)

    def _replace(self, volume: Volume, place: Place, now: Object, old: Object) -> None:
        _require(volume, place, acl.WRITE)
        node = self._venus.nodes.current(volume.id, now.fid)
        if node and node.file and (node.file.writers or node.file.draft):
            raise CommandError("a program is writing it: close it first, or use --to")
        if volume.local.is_held(keys.object_key(now.fid)):
            # The log may drop the present version before any server has it.
            if not self._cache.trash.can_hold(1, now.content.size):
                raise CommandError("it is unsent, and too large for the trash: sync, or use --to")
            self._cache.trash.add(volume.id, volume.tree.path(place), now)
        volume.recorder.store(now, place, old.content, self._venus.host.now_ns())
        self._cache.evictor.used(volume.id, now.fid)

    def _create(self, volume: Volume, place: Place, old: Object) -> None:
        if old.kind is Kind.MOUNT_POINT:
            raise CommandError("a volume was mounted there, which an administrator must do again")
        try:
            check_name(place.name)
        except InvalidRecord as cause:
            raise CommandError(str(cause)) from None
        if place.name == RESERVED_NAME and not volume.tree.path(place).count(b"/"):
            raise CommandError("that name is reserved")
        parent = _require(volume, place, acl.INSERT)
        has_own_acl = old.kind is Kind.DIRECTORY and old.acl and old.acl != parent.acl
        if has_own_acl and not volume.rights_in(parent) & acl.ADMINISTER:
            raise CommandError("it had rights of its own, and setting them needs the right 'a'")
        twin = volume.tree.object(self._reborn[old.fid]) if old.fid in self._reborn else None
        if twin and twin.kind is Kind.FILE and twin.content == old.content:
            volume.recorder.link(twin, twin.links[0], place)
            return
        fid = self._reborn[old.fid] = volume.recorder.create(
            place,
            old.kind,
            old.mode,
            uid=old.uid,
            gid=old.gid,
            content=old.content,
            mtime_ns=old.mtime_ns,
            atime_ns=old.atime_ns,
            target=old.target,
            rdev=old.rdev,
            xattrs=old.xattrs,
        )
        self._cache.evictor.used(volume.id, fid)
        if has_own_acl and (made := volume.tree.object(fid)):
            volume.recorder.set_acl(made, old.acl, clear=True)


def _require(volume: Volume, place: Place, rights: int) -> Object:
    parent = volume.tree.object(place.directory)
    if parent is None or volume.rights_in(parent) & rights != rights:
        raise CommandError(f"you lack the right '{acl.format_rights(rights)}': see `venus acl`")
    return parent
