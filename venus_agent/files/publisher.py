"""Turning what was written into a record, whole, so that others never see half a save."""

import asyncio
import errno
import logging
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from cluster.host import Host
from cluster.protocol.transfer import FileVersion
from cluster.volume.companions import database_of, journals_of
from cluster.volume.objects import EMPTY, Content, Kind, Place
from venus_agent.cache.contents import NotCached
from venus_agent.cache.drafts import Draft, DraftHeader, Event
from venus_agent.cache.folding import Chunk, fold, fold_now
from venus_agent.cache.store import Cache
from venus_agent.errors import error
from venus_agent.files.access import quiet
from venus_agent.files.nodes import Life, Node, Nodes, OpenFile
from venus_agent.remote.fetcher import Wanted
from venus_agent.settings import Settings
from venus_agent.tasks import Tasks
from venus_agent.vfs import Wait

log = logging.getLogger(__name__)

_DUPLICATE_CLOSE_S = 0.1


class Publisher:
    def __init__(
        self,
        cache: Cache,
        nodes: Nodes,
        host: Host,
        settings: Settings,
        tasks: Tasks,
        transaction: int = 0,
    ) -> None:
        self._cache = cache
        self._db = cache.database
        self._nodes = nodes
        self._host = host
        self._inline_bytes = settings.inline_bytes
        self._tasks = tasks
        self._transaction = transaction
        self._salts = int.from_bytes(host.rng.randbytes(8))
        self._failures: dict[int, OSError] = {}
        self._flushed: list[Node] = []

    def draft_of(self, node: Node, base: Content | None = None) -> Draft:
        """Begins one, on `base` or on the version that the node shows, if there is none."""
        file = _file(node)
        if file.draft is None:
            file.draft = self._begin(
                node, file.base.content if base is None else base, file.base.mtime_ns
            )
        return file.draft

    def flushed(self, node: Node) -> None:
        """After a crash, a draft that ends in a flush counts as closed, unless it lived on."""
        draft = _file(node).draft
        if draft and not _file(node).is_interrupted:
            draft.mark(Event.FLUSH)
            if not self._flushed:
                self._tasks.spawn(self._notice_duplicates())
            self._flushed.append(node)

    def publish(self, node: Node) -> None:
        """Returns once the draft is in the log, and raises `Wait` while a thread works on it."""
        quiet(node)
        if failure := self._failures.pop(node.id, None):
            raise failure
        file = _file(node)
        if file.draft is None or not self._has_future(node):
            return
        if file.draft.size > self._inline_bytes:
            self._start_fold(node, publish=True)
            quiet(node)
        try:
            self._record(node, *fold_now(file.draft, self._cache.contents))
        except NotCached:
            raise self._lacks_base(node) from None

    def compact(self, node: Node) -> None:
        """Folds a bloated draft into a new base, without publishing it."""
        if failure := self._failures.pop(node.id, None):
            raise failure
        self._start_fold(node, publish=False)
        quiet(node)

    def closed(self, node: Node) -> None:
        """Call whenever a handle is released. Never waits and never fails."""
        file = node.file
        if file is None or file.folding:
            return
        if file.draft and not file.writers and not file.is_interrupted:
            try:
                self._finish(node, file, file.draft)
            except Wait:
                return
            except OSError as failure:
                # The draft keeps the bytes, and `retry` comes back to it.
                log.warning("a save could not be logged yet: %s", failure)
        self._nodes.retire_if_outdated(node)
        if not file.readers and not file.writers and not file.draft:
            node.file = None
            del self._nodes.open[node.id]
            self._nodes.collect(node)

    def retry(self) -> None:
        for node in list(self._nodes.open.values()):
            if node.file and node.file.draft and not node.file.writers:
                self.closed(node)

    async def idle(self) -> None:
        self.retry()
        for node in list(self._nodes.open.values()):
            while node.file and node.file.folding:
                await node.file.folding.wait()

    def unlinked(self, node: Node) -> None:
        """What was written to a file that was then removed must not return after a crash."""
        if node.file and node.file.draft:
            node.file.is_interrupted = False
            node.file.draft.mark(Event.UNLINK)

    def _finish(self, node: Node, file: OpenFile, draft: Draft) -> None:
        if node.life is Life.UNLINKED:
            if not file.readers:
                self._end(file, draft)
        elif draft.size > self._inline_bytes:
            draft.mark(Event.RELEASE)
            self._start_fold(node, publish=True)
            quiet(node)
        else:
            try:
                self._record(node, *fold_now(draft, self._cache.contents))
            except NotCached:
                self._fetch_base(node)
            except OSError:
                with suppress(OSError):
                    draft.mark(Event.RELEASE)
                raise

    def _has_future(self, node: Node) -> bool:
        """Whether what is written will be the file's, rather than go when it is closed."""
        if node.life is Life.REMOVED:
            file = _file(node)
            is_replaced = file.opened_at and node.volume.tree.entry(file.opened_at)
            return bool(file.must_survive or is_replaced)
        return node.life is not Life.UNLINKED

    def _begin(self, node: Node, base: Content, mtime_ns: int) -> Draft:
        self._salts = (self._salts + 1) % (1 << 64)
        is_unborn = node.life is Life.UNBORN
        obj = node.object() if is_unborn else _file(node).base
        header = DraftHeader(
            self._salts.to_bytes(8),
            node.volume.id,
            node.place,
            obj,
            base,
            mtime_ns,
            is_unborn,
            self._transaction,
        )
        draft = self._cache.drafts.begin(header)
        self._cache.evictor.pin(base)
        if node.life is Life.UNLINKED:
            draft.mark(Event.UNLINK)
        return draft

    def _end(self, file: OpenFile, draft: Draft) -> None:
        with self._db:
            self._cache.drafts.end(draft)
        self._cache.drafts.recycle(draft)
        file.draft = None

    def _start_fold(self, node: Node, publish: bool) -> None:
        _file(node).folding = asyncio.Event()
        position = node.volume.local.log.reserve() if publish else None
        self._tasks.spawn(self._fold(node, position))

    async def _fold(self, node: Node, position: int | None) -> None:
        file = _file(node)
        draft, done = file.draft, file.folding
        assert draft and done
        chunks = self._cache.evictor.loose[node] = []

        def keep(chunk: bytes, packed: bytes, size: int) -> None:
            self._cache.contents.keep_loosely(chunk, packed, size)
            chunks.append(chunk)

        is_done = False
        try:
            resets = self._db.resets
            content = await fold(draft, self._cache.contents, self._host, keep)
            await self._db.checkpoint()
            if resets != self._db.resets:
                raise error(errno.ENOSPC)
            if position is None:
                self._rebase(node, draft, content)
            else:
                self._record(node, content, (), position)
            is_done = True
        except NotCached:
            self._failures[node.id] = error(errno.EIO)
            self._fetch_base(node)
        except OSError as failure:
            log.warning("a save could not be logged yet: %s", failure)
            self._failures[node.id] = failure
        finally:
            if position is not None:
                node.volume.local.log.unreserve(position)
            del self._cache.evictor.loose[node]
            file.folding = None
            done.set()
        if is_done:
            self._failures.pop(node.id, None)
            self.closed(node)

    def _rebase(self, node: Node, draft: Draft, content: Content) -> None:
        with self._db:
            self._cache.drafts.end(draft)
            _file(node).draft = self._begin(node, content, draft.mtime_ns)
        self._cache.drafts.recycle(draft)
        self._cache.room.freed(draft.base.size)

    def _record(
        self, node: Node, content: Content, chunks: Sequence[Chunk], position: int | None = None
    ) -> None:
        file, volume = _file(node), node.volume
        draft = file.draft
        assert draft
        is_kept = self._has_future(node)
        with self._db:
            for chunk in chunks:
                self._cache.contents.keep(*chunk)
            if not is_kept:
                left = replace(file.base, content=content, mtime_ns=draft.mtime_ns)
                self._cache.trash.add(volume.id, volume.tree.path(node.place), left)
            elif node.life is Life.UNBORN:
                self._create(node, content, draft, position)
            else:
                self._store(node, content, draft, position)
            self._cache.drafts.end(draft)
        self._cache.drafts.recycle(draft)
        file.draft, file.is_interrupted = None, False
        published = volume.tree.object(node.fid) if is_kept else None
        file.base = published or replace(file.base, content=content, mtime_ns=draft.mtime_ns)
        if published:
            self._nodes.link(node)
            self._cache.evictor.used(volume.id, node.fid)
        else:
            left = replace(node.private or file.base, content=content, mtime_ns=draft.mtime_ns)
            self._nodes.detach(node, Life.REMOVED, left)

    def _create(self, node: Node, content: Content, draft: Draft, position: int | None) -> None:
        """The record bears the time of the last write, so that publishing changes no `stat`."""
        obj, volume = node.object(), node.volume
        directory = volume.tree.object(node.place.directory)
        volume.recorder.create(
            node.place,
            Kind.FILE,
            obj.mode,
            obj.fid,
            position,
            max(obj.ctime_ns, draft.changed_ns, directory.ctime_ns if directory else 0),
            uid=obj.uid,
            gid=obj.gid,
            content=content,
            mtime_ns=draft.mtime_ns,
            atime_ns=obj.atime_ns,
            xattrs=obj.xattrs,
            beside=self._beside(node, node.place) if database_of(node.place) else (),
        )
        if directory and directory.mtime_ns == _file(node).directory_mtime_ns:
            place = volume.tree.place_of(directory)
            volume.recorder.set_attributes(directory, place, mtime_ns=directory.mtime_ns)

    def _store(self, node: Node, content: Content, draft: Draft, position: int | None) -> None:
        file, volume, mtime_ns = _file(node), node.volume, draft.mtime_ns
        current = volume.tree.object(node.fid)
        place = (
            volume.tree.place_of(current, node.place) if current else file.opened_at or node.place
        )
        if current and content == current.content == file.base.content:
            # Saving the same bytes must not conflict with someone's real edit.
            volume.recorder.set_attributes(current, place, mtime_ns=mtime_ns)
        else:
            base = replace(file.base, mode=current.mode) if current else file.base
            time_ns = max((current or base).ctime_ns, draft.changed_ns)
            volume.recorder.store(
                base, place, content, mtime_ns, self._beside(node, place), position, time_ns
            )

    def _beside(self, node: Node, place: Place) -> tuple[Content, ...]:
        """See `Store.beside`. What counts is the version that local programs have open."""
        database = database_of(place)
        contents = []
        for other in [database] if database else journals_of(place):
            if (obj := node.volume.tree.at(other)) and obj.kind is Kind.FILE:
                shown = self._nodes.current(node.volume.id, obj.fid)
                contents.append(shown.file.base.content if shown and shown.file else obj.content)
        return tuple(content for content in contents if content.root or content == EMPTY)

    def _lacks_base(self, node: Node) -> Exception:
        if node.volume.attachment.is_offline:
            return error(errno.ETIMEDOUT)
        return Wait(lambda: node.volume.fetcher.fetch(_base_of(node)))

    def _fetch_base(self, node: Node) -> None:
        """Part of it was damaged in the cache. `retry` goes on once it is back."""
        node.volume.fetcher.read_ahead(_base_of(node))

    async def _notice_duplicates(self) -> None:
        await asyncio.sleep(_DUPLICATE_CLOSE_S)
        nodes, self._flushed = self._flushed, []
        await self._nodes.kernel.settle()
        for node in nodes:
            file = node.file
            if file and file.writers and file.draft and file.draft.last_event is Event.FLUSH:
                with suppress(OSError):
                    file.draft.mark(Event.STILL_OPEN)


def _file(node: Node) -> OpenFile:
    assert node.file is not None
    return node.file


def _base_of(node: Node) -> Wanted:
    return Wanted(FileVersion(node.fid, node.place, _file(node).base.content))
