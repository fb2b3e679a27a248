"""Open files: opening, reading, writing and closing."""

import errno
import os
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from cluster.content.compression import DamagedChunk
from cluster.host import Host
from cluster.protocol.transfer import FileVersion
from cluster.volume import acl
from cluster.volume.limits import MAX_FILE_BYTES
from cluster.volume.objects import EMPTY, Content, Kind
from venus_agent.advice.advisor import Advisor
from venus_agent.cache.contents import NotCached
from venus_agent.cache.drafts import Draft, Event
from venus_agent.cache.store import Cache
from venus_agent.errors import error
from venus_agent.files.access import quiet, require
from venus_agent.files.nodes import Life, Node, Nodes, OpenFile
from venus_agent.files.publisher import Publisher
from venus_agent.remote.fetcher import Wanted
from venus_agent.remote.policy import bytes_per_second
from venus_agent.remote.preferences import Mode
from venus_agent.settings import MIB, Settings
from venus_agent.vfs import Wait

_MAX_READ_AHEAD_BYTES = 8 * MIB
_MAX_SENT_BACK = 4096


class Handle(NamedTuple):
    node: Node
    file: OpenFile
    writes: bool


class Handles:
    def __init__(
        self,
        cache: Cache,
        nodes: Nodes,
        publisher: Publisher,
        advisor: Advisor,
        host: Host,
        settings: Settings,
    ) -> None:
        self._cache = cache
        self._contents = cache.contents
        self._nodes = nodes
        self._publisher = publisher
        self._advisor = advisor
        self._now_ns = host.now_ns
        self._settings = settings
        self._handles: dict[int, Handle] = {}
        self._last_handle = 0
        self._syncing: dict[int, int] = {}
        self._sent_back: set[int] = set()
        cache.evictor.pinned.append(self._open_contents)

    def node_of(self, handle: int) -> Node:
        return self._handles[handle].node

    def open(self, node: Node, flags: int, pid: int = 0) -> int:
        writes = flags & os.O_ACCMODE != os.O_RDONLY or bool(flags & os.O_TRUNC)
        self._nodes.retire_if_outdated(node)
        if node.life in (Life.RETIRED, Life.REMOVED):
            self._send_back(node, writes, pid)
        obj = node.file.base if node.file else node.object()
        if obj.kind is not Kind.FILE:
            raise error(errno.EISDIR if obj.kind is Kind.DIRECTORY else errno.ENXIO)
        if writes:
            self._check_writable(node)
        if flags & os.O_TRUNC:
            quiet(node)
        elif not (node.file and node.file.draft):
            self._have_content(node, obj.content, whole=writes, pid=pid)
            node.volume.meters.opens += 1
        self._sent_back.discard(pid)
        handle = self.attach(node, writes)
        if flags & os.O_TRUNC:
            try:
                self.truncate(node, 0)
            except BaseException:
                self.release(handle)
                raise
        return handle

    def attach(self, node: Node, writes: bool) -> int:
        if node.file is None:
            node.file = OpenFile(node.object())
            self._nodes.open[node.id] = node
            self._cache.evictor.pin(node.file.base.content)
        file = node.file
        if writes:
            file.writers += 1
            file.opened_at = node.place
        else:
            file.readers += 1
        if node.life is Life.LINKED:
            self._cache.evictor.used(node.volume.id, node.fid)
        self._last_handle += 1
        self._handles[self._last_handle] = Handle(node, file, writes)
        return self._last_handle

    def read(self, handle: int, offset: int, size: int) -> bytes:
        node, file, _ = self._handles[handle]
        content = file.base.content
        try:
            data = (
                file.draft.read(offset, size)
                if file.draft
                else self._contents.read(content, offset, size)
            )
        except NotCached:
            raise self._miss(node, content, offset, offset + size) from None
        except DamagedChunk:
            raise error(errno.EIO) from None
        if file.read_ahead_to:
            self._read_ahead(node, file, offset + size)
        return data

    def write(self, handle: int, offset: int, data: bytes | memoryview) -> None:
        node, file = self._handles[handle][:2]
        if offset + len(data) > MAX_FILE_BYTES:
            raise error(errno.EFBIG)
        # Only growth is refused, so that a file which was truncated for saving can be filled again.
        if offset + len(data) > file.base.content.size and node.volume.reintegrator.is_over_quota:
            raise error(errno.EDQUOT)
        if data:
            self._draft(node, len(data)).write(offset, data, self._now_ns())

    def truncate(self, node: Node, size: int) -> None:
        """The node must have a writer."""
        if size > MAX_FILE_BYTES:
            raise error(errno.EFBIG)
        self._draft(node, 0, None if size else EMPTY).mark(Event.TRUNCATE, size, self._now_ns())

    def flush(self, handle: int) -> None:
        node, _, writes = self._handles[handle]
        if writes:
            self._publisher.flushed(node)

    def fsync(self, handle: int) -> None:
        if handle not in self._syncing:
            self._publisher.publish(self._handles[handle].node)
        self.make_durable(handle)

    def make_durable(self, key: int) -> None:
        """Waits for a checkpoint that began after the first call with this key."""
        database = self._cache.database
        if self._syncing.setdefault(key, database.checkpoints + 1) > database.durable:
            raise Wait(partial(self._checkpoint, key))
        del self._syncing[key]

    def release(self, handle: int) -> None:
        node, file, writes = self._handles.pop(handle)
        self._syncing.pop(handle, None)
        if writes:
            file.writers -= 1
        else:
            file.readers -= 1
        self._publisher.closed(node)

    def release_all(self) -> None:
        for handle in list(self._handles):
            self.release(handle)

    def unpin(self) -> None:
        """For a file system that has come to its end."""
        self._cache.evictor.pinned.remove(self._open_contents)

    def _send_back(self, node: Node, writes: bool, pid: int) -> None:
        """Another laptop has changed the file. ESTALE makes the kernel look it up again, once.

        So a reader that is overtaken a second time gets the version that its lookup found.
        """
        if pid not in self._sent_back:
            if len(self._sent_back) >= _MAX_SENT_BACK:
                self._sent_back.clear()
            self._sent_back.add(pid)
            raise error(errno.ESTALE)
        if writes and (node.life is Life.RETIRED or node.file is None):
            self._sent_back.discard(pid)
            raise error(errno.ESTALE)

    async def _checkpoint(self, key: int) -> None:
        try:
            await self._cache.checkpoint()
        except BaseException:
            self._syncing.pop(key, None)
            raise

    def _draft(self, node: Node, size_bytes: int, base: Content | None = None) -> Draft:
        quiet(node)
        if size_bytes:
            self._cache.room.take(
                size_bytes, may_overdraw=node.volume.attachment.session is not None
            )
        draft = self._publisher.draft_of(node, base)
        if draft.is_bloated:
            self._publisher.compact(node)
        assert node.file
        node.file.is_interrupted = False
        return draft

    def _check_writable(self, node: Node) -> None:
        if node.life is Life.ARCHIVED:
            raise error(errno.EROFS)
        if node.life is Life.LINKED:
            require(node.volume, node.place.directory, acl.WRITE)

    def _have_content(self, node: Node, content: Content, whole: bool, pid: int) -> None:
        """A writer needs all of it: a laptop holds every chunk that its unsent work needs."""
        volume = node.volume
        if content.size and not content.root:
            raise error(errno.EACCES)
        whole_bytes = min(self._settings.whole_file_bytes, self._settings.cache_bytes // 8)
        may_stream = not whole and content.size > whole_bytes
        if may_stream and not volume.attachment.is_offline:
            # With an outdated copy to fall back on, a lost link should not leave half a file.
            has_fallback = volume.local.outdated.of(node.place, content) is not None
            if not has_fallback or content.size > self._settings.cache_bytes // 4:
                return
        if not self._contents.is_complete(content):
            if content.size > self._settings.cache_bytes // 2 and not volume.attachment.is_offline:
                raise error(errno.ENOSPC)
            raise self._miss(node, content, 0, None, pid)
        if whole and content.size and self._contents.is_loose(content):
            raise Wait(self._cache.checkpoint)

    def _miss(
        self, node: Node, content: Content, start: int, end: int | None, pid: int = 0
    ) -> Exception:
        if node.volume.attachment.is_offline:
            node.volume.meters.offline_misses += 1
            return node.volume.miss(node.place, pid=pid)
        node.volume.meters.fetches += end is None or not (node.file and node.file.read_ahead_to)
        if node.file and end is not None:
            node.file.read_ahead_to = end
        version = FileVersion(node.fid, node.place, content, node.snapshot)
        return Wait(partial(self._fetch, node, Wanted(version, start, end)))

    async def _fetch(self, node: Node, wanted: Wanted) -> None:
        await self._advisor.permit(node.volume, wanted.version)
        content = wanted.version.content
        if wanted.end is not None:
            await node.volume.fetcher.fetch(wanted)
            return
        with self._cache.evictor.holding(content):
            await node.volume.fetcher.fetch(wanted)

    def _read_ahead(self, node: Node, file: OpenFile, offset: int) -> None:
        at_most_bytes = min(_MAX_READ_AHEAD_BYTES, self._settings.cache_bytes // 32)
        window = bytes_per_second(node.volume.policy.receive_bps(), at_most_bytes)
        start, content = file.read_ahead_to, file.base.content
        if (
            offset <= start < min(offset + window // 2, content.size)
            and node.volume.attachment.session
            and node.volume.policy.mode is not Mode.METERED
        ):
            file.read_ahead_to = start + window
            version = FileVersion(node.fid, node.place, content, node.snapshot)
            node.volume.fetcher.read_ahead(Wanted(version, start, start + window))

    def _open_contents(self) -> Iterator[Content]:
        for node in self._nodes.open.values():
            file = node.file
            # A file too large for the cache is read a part at a time.
            if file and (file.writers or file.base.content.size <= self._settings.cache_bytes // 2):
                yield file.base.content
