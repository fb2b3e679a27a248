"""Tells the kernel to forget. Attributes go at once; names and pages through the courier.

A reply that we have written may not yet have been taken up by the program that asked, and would
then be cached after the invalidation that was meant for it. So:

- a name is safe, as the kernel holds the directory's lock across a lookup, and takes it for us;
- the replies to READDIR and SETATTR are taken up under the node's lock, so we first take that
  lock, by invalidating a bogus name under the node (a kernel that looks for the name before it
  locks gives no such barrier; a changed mtime still makes it drop a listing);
- other attributes are versioned by the kernel, once it has the node. Until then it answers ENOENT,
  and we try again for as long as it has not sent FORGET.
"""

import asyncio
import logging
import os
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from venus_agent.kernel import courier
from venus_agent.kernel import protocol as fuse
from venus_agent.kernel.nodes import Nodes

log = logging.getLogger(__name__)

_MESSAGES_PER_BATCH = courier.MAX_BATCH_BYTES // (fuse.INVAL_ENTRY.size + fuse.MAX_NAME_BYTES + 1)
_RETRY_S = 0.002
_RESTART_S = 0.2
_EXIT_TIMEOUT_S = 5


class _Owed(NamedTuple):
    serial: int
    node: int


class Courier:
    """Our end of the courier process. It takes one batch at a time, and is restarted if it dies."""

    def __init__(self, clone: int, on_delivered: Callable[[], None]) -> None:
        self._clone = clone
        self._on_delivered = on_delivered
        self._loop = asyncio.get_running_loop()
        self._batch = b""
        self._restart: asyncio.TimerHandle | None = None
        self._start()

    def _start(self) -> None:
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            fds = (self._clone, theirs.fileno())
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", courier.__file__, *map(str, fds)],
                pass_fds=fds,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
            )
        self._loop.add_reader(self._socket, self._receive)
        if self._batch:
            self.send(self._batch)

    def send(self, batch: bytes) -> None:
        self._batch = batch
        with suppress(ConnectionError):  # it has died, and its successor gets the batch
            self._socket.send(batch)

    def _receive(self) -> None:
        with suppress(ConnectionError):
            if self._socket.recv(1):
                self._batch = b""
                return self._on_delivered()
        log.warning("The process that invalidates the kernel's caches died; starting another")
        self._loop.remove_reader(self._socket)
        self._restart = self._loop.call_later(_RESTART_S, self._start_again)

    def _start_again(self) -> None:
        self._process.poll()
        self._socket.close()
        self._start()

    def close(self) -> None:
        if self._restart:
            self._restart.cancel()
        self._loop.remove_reader(self._socket)
        self._socket.close()
        os.close(self._clone)

    async def wait_closed(self) -> None:
        with suppress(subprocess.TimeoutExpired):
            await asyncio.to_thread(self._process.wait, _EXIT_TIMEOUT_S)


class Invalidator:
    """`is_busy` says that a call on a node is waiting, perhaps with the node's lock held.

    What is owed to such a node is kept back, or all the rest would queue behind it.
    """

    def __init__(self, fd: int, clone: int, nodes: Nodes, is_busy: Callable[[int], bool]) -> None:
        self._fd = fd
        self._nodes = nodes
        self._is_busy = is_busy
        self._loop = asyncio.get_running_loop()
        self._courier = Courier(clone, self._delivered)
        self._serial = 0
        # Each of these is in the order of the serial numbers.
        self._queued: dict[bytes, _Owed] = {}
        self._sent: list[_Owed] = []
        self._early: dict[int, _Owed] = {}
        self._send_scheduled = False
        self._progress = asyncio.Event()
        self._closed = False

    def drop_entry(self, parent: int, name: bytes) -> None:
        if len(name) <= fuse.MAX_NAME_BYTES:
            self._queue(parent, _entry_message(parent, name))

    def drop_node(self, node: int, content: bool) -> None:
        self.drop_attributes(node)
        self._queue(node, _entry_message(node, b"/") + _node_message(node, 0 if content else -1))

    def drop_attributes(self, node: int) -> None:
        """Takes no lock that a program could hold, so it is safe on the loop."""
        if not self._try_attributes(node):
            if not self._early:
                self._loop.call_later(_RETRY_S, self._retry)
            self._early.setdefault(node, self._owe(node))

    def send(self) -> None:
        self._send_scheduled = False
        if self._sent or not self._queued:
            return
        free = (message for message, owed in self._queued.items() if not self._is_busy(owed.node))
        if batch := list(islice(free, _MESSAGES_PER_BATCH)):
            self._sent = [self._queued.pop(message) for message in batch]
            self._courier.send(b"".join(batch))

    async def settle(self) -> None:
        serial = self._serial
        while self._owes_up_to(serial):
            self._progress.clear()
            await self._progress.wait()

    def close(self) -> None:
        self._closed = True
        self._courier.close()
        self._queued.clear()
        self._sent.clear()
        self._early.clear()
        self._progress.set()

    async def wait_closed(self) -> None:
        await self._courier.wait_closed()

    def _owe(self, node: int) -> _Owed:
        self._serial += 1
        return _Owed(self._serial, node)

    def _owes_up_to(self, serial: int) -> bool:
        queues = (self._queued.values(), self._sent, self._early.values())
        return any(oldest.serial <= serial for queue in queues for oldest in islice(queue, 1))

    def _queue(self, node: int, message: bytes) -> None:
        if self._closed or node not in self._nodes:
            return
        self._queued.setdefault(message, self._owe(node))
        if not self._send_scheduled:
            self._send_scheduled = True
            self._loop.call_soon(self.send)

    def _delivered(self) -> None:
        self._sent = []
        self._progress.set()
        self.send()

    def _try_attributes(self, node: int) -> bool:
        if self._closed or node not in self._nodes:
            return True
        try:
            os.write(self._fd, _node_message(node, -1))
        except OSError as error:
            # Any other error means that the connection has not begun, or has ended.
            return not isinstance(error, FileNotFoundError)
        return True

    def _retry(self) -> None:
        self._early = {
            node: owed for node, owed in self._early.items() if not self._try_attributes(node)
        }
        if self._early:
            self._loop.call_later(_RETRY_S, self._retry)
        self._progress.set()


def _entry_message(parent: int, name: bytes) -> bytes:
    length = fuse.INVAL_ENTRY.size + len(name) + 1
    return fuse.INVAL_ENTRY.pack(length, fuse.NOTIFY_INVAL_ENTRY, parent, len(name)) + name + b"\0"


def _node_message(node: int, first_offset: int) -> bytes:
    return fuse.INVAL_INODE.pack(fuse.INVAL_INODE.size, fuse.NOTIFY_INVAL_INODE, node, first_offset)
