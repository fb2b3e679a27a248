"""One mount, from the handshake to the unmount."""

import asyncio
import errno
import mmap
import os
from collections import Counter
from pathlib import Path

from venus_agent.kernel import mounting, procfs
from venus_agent.kernel import protocol as fuse
from venus_agent.kernel.channel import MAX_BACKGROUND, Channel
from venus_agent.kernel.invalidation import Invalidator
from venus_agent.kernel.mounting import Attachment, MountError
from venus_agent.kernel.nodes import Nodes
from venus_agent.kernel.operations import Operations
from venus_agent.vfs import FileSystem

_LISTS_ATTRIBUTES = int(fuse.Feature.DO_READDIRPLUS | fuse.Feature.READDIRPLUS_AUTO)


async def mount(folder: Path, shared: bool) -> "Session":
    """With `shared`, other local users are admitted. Programs wait until `Session.serve`."""
    attachment = await asyncio.to_thread(mounting.attach, folder, shared)
    try:
        return Session(attachment)
    except OSError as error:
        os.close(attachment.fd)
        os.close(attachment.clone)
        await asyncio.to_thread(mounting.unmount_folder, attachment.folder)
        raise MountError(f"cannot serve {attachment.folder}: {error}") from error


class Session:
    """A `vfs.KernelCache`.

    The process that serves a mount must not use it, even from a thread: killed in such a call, it
    would wait for itself for ever.
    """

    def __init__(self, attachment: Attachment, reads_ahead: bool = True) -> None:
        """Unless it `reads_ahead`, listing a directory does not look up its names."""
        self._features = sum(fuse.Feature) & ~(0 if reads_ahead else _LISTS_ATTRIBUTES)
        self._attachment = attachment
        self._nodes = Nodes()
        self._invalidator = Invalidator(attachment.fd, attachment.clone, self._nodes, self._is_busy)
        self._channel = Channel(attachment.fd, self._close, self._invalidator.send)
        self._handshake_over = asyncio.Event()
        self._refusal: str | None = f"{attachment.folder} was unmounted before it was ready"
        self._closed = asyncio.Event()

    @property
    def requests(self) -> Counter[str]:
        """How many the kernel has made so far, by the name of their opcode."""
        return self._channel.requests()

    def serve(self, filesystem: FileSystem) -> None:
        operations = Operations(filesystem, self._nodes, self._invalidator.drop_attributes)
        self._channel.serve({**operations.handlers(), fuse.Opcode.INIT: self._shake_hands})

    async def ready(self) -> None:
        await self._handshake_over.wait()
        if self._refusal:
            await self.unmount()
            raise MountError(self._refusal)

    async def wait_closed(self) -> None:
        """Returns once the mount has gone and the last program has let go of it."""
        await self._closed.wait()
        await self._invalidator.wait_closed()

    async def unmount(self) -> None:
        """Waits for no program: waiting calls fail, and so do later ones on files still open."""
        try:
            self._channel.stop_waiting()
            await self._channel.catch_up()
            # Once the connection has ended, another mount may have our folder and device number.
            if not self._closed.is_set():
                await asyncio.to_thread(mounting.detach, self._attachment)
        finally:
            self._close()
        await self.wait_closed()

    def invalidate_entry(self, parent: int, name: bytes) -> None:
        self._invalidator.drop_entry(parent, name)

    def invalidate_node(self, node: int, content: bool) -> None:
        if content or self._nodes.may_invalidate(node):
            self._invalidator.drop_node(node, content)

    def is_locked(self, inode: int) -> bool:
        """Can take milliseconds, as the kernel stops all locking to list the locks."""
        return procfs.is_locked(self._attachment.device, inode)

    async def settle(self) -> None:
        """This may wait for waiting calls, so no `Wait` may wait for it."""
        await self._channel.catch_up()
        await self._invalidator.settle()

    def _is_busy(self, node: int) -> bool:
        return node in self._channel.waiting.nodes

    def _shake_hands(self, _: int, request: memoryview) -> bytes:
        major, minor, readahead_bytes, offered = fuse.INIT_IN.unpack_from(request)
        self._handshake_over.set()
        if major != fuse.MAJOR or minor < fuse.OLDEST_MINOR:
            self._refusal = f"this kernel speaks FUSE {major}.{minor}: Linux 5.4 or later is needed"
            raise OSError(errno.EPROTO, os.strerror(errno.EPROTO))
        self._refusal = None
        return fuse.INIT_OUT.pack(
            fuse.MAJOR,
            min(minor, fuse.NEWEST_MINOR),
            readahead_bytes,
            offered & self._features,
            MAX_BACKGROUND,
            MAX_BACKGROUND * 3 // 4,
            fuse.MAX_WRITE_BYTES,
            1,
            fuse.MAX_WRITE_BYTES // mmap.PAGESIZE,
        )

    def _close(self) -> None:
        if not self._closed.is_set():
            self._closed.set()
            self._handshake_over.set()
            self._invalidator.close()
            self._channel.close()
