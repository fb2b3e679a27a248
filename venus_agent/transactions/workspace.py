"""One run of a transaction: a private file system, and what was read and written in it."""

import asyncio
import errno
import os
from collections.abc import Awaitable, Callable, Iterator

from cluster.volume.ids import Fid
from cluster.volume.objects import Content
from cluster.volume.records import TreeRecord, new_content
from venus_agent.control.messages.transactions import State
from venus_agent.errors import error
from venus_agent.files.attributes import AttributeOperations
from venus_agent.files.filesystem import Files
from venus_agent.files.handles import Handles
from venus_agent.files.names import NameOperations
from venus_agent.files.nodes import Life, Node, Nodes
from venus_agent.files.publisher import Publisher
from venus_agent.transactions.ledger import Ledger
from venus_agent.transactions.model import Core, Transaction
from venus_agent.transactions.overlay import Overlay
from venus_agent.transactions.private import PrivateVolumes
from venus_agent.transactions.versions import outputs_of
from venus_agent.transactions.views import PrivateBrowser
from venus_agent.vfs import Caller, FileSystem, KernelCache, Opened


class _WatchedFiles(Files):
    """Notes the reads that an overlay cannot see for itself."""

    def open(self, node: int, flags: int, caller: Caller) -> Opened:
        if not flags & os.O_TRUNC:
            self._note(self.node(node), lambda overlay: overlay.opened)
        return super().open(node, flags, caller)

    def getxattr(self, node: int, name: bytes) -> bytes:
        self._note(self.node(node), lambda overlay: overlay.asked_xattrs)
        return super().getxattr(node, name)

    def listxattr(self, node: int) -> list[bytes]:
        self._note(self.node(node), lambda overlay: overlay.asked_xattrs)
        return super().listxattr(node)

    def confirmation(self, node: int) -> Callable[[], Awaitable[object]] | None:
        return None  # nothing reaches a server before the end

    def _note(self, node: Node, among: Callable[[Overlay], set[Fid]]) -> None:
        if node.life is not Life.ARCHIVED and isinstance(node.volume.tree, Overlay):
            among(node.volume.tree).add(node.fid)


class Workspace:
    def __init__(self, core: Core, ledger: Ledger, transaction: Transaction) -> None:
        self.transaction = transaction
        self.is_repeatable = True
        """The driver clears it if the command took input that a rerun would not get."""
        self.volumes = PrivateVolumes(core, self._on_write)
        self._core = core
        self._ledger = ledger
        self._open: tuple[Nodes, Handles, Publisher] | None = None
        core.cache.evictor.pinned.append(self._contents)

    def serve(self, kernel: KernelCache) -> FileSystem:
        """Once, for a kernel that has cached nothing."""
        host, settings, cache, servers, _, advisor, tasks, _ = self._core
        nodes = Nodes(kernel)
        publisher = Publisher(cache, nodes, host, settings, tasks, self.transaction.id)
        handles = Handles(cache, nodes, publisher, advisor, host, settings)
        names = NameOperations(nodes, handles, publisher, cache.room, host)
        attributes = AttributeOperations(nodes, handles, cache.room, host, settings)
        earlier = None if self.transaction.state is State.RUNNING else self.transaction
        browser = PrivateBrowser(nodes, self.volumes, earlier)
        self._open = nodes, handles, publisher
        return _WatchedFiles(
            nodes, self.volumes, servers, browser, names, attributes, handles, cache.room
        )

    async def close_files(self) -> None:
        """A mount that vanishes with its last process takes the last releases with it."""
        if self._open:
            nodes, handles, publisher = self._open
            handles.release_all()
            try:
                await publisher.idle()
            except asyncio.CancelledError:
                await publisher.idle()  # a draft must not be ended while a thread reads it
                raise
            if any(node.file and node.file.draft for node in nodes.open.values()):
                raise error(errno.ENOSPC)

    def dispose(self) -> None:
        self._core.cache.evictor.pinned.remove(self._contents)
        if self._open:
            self._open[1].unpin()

    def _on_write(self, overlay: Overlay, record: TreeRecord) -> None:
        if self.transaction.runs == 0:
            for output in outputs_of(self._core.volumes, overlay, [record]):
                self._ledger.note(self.transaction.id, output)

    def _contents(self) -> Iterator[Content]:
        for recorder in self.volumes.recorders.values():
            yield from (new_content(record) for record, _ in recorder.writes)
