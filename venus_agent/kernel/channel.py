"""Reads the kernel's requests on the event loop, and writes the replies."""

import asyncio
import errno
import io
import logging
import os
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from time import perf_counter

from venus_agent.kernel.operations import Handler, Unconfirmed
from venus_agent.kernel.protocol import (
    IN_HEADER,
    NUMBER_IN,
    OUT_HEADER,
    REQUEST_BUFFER_BYTES,
    Opcode,
)
from venus_agent.kernel.waiting import WaitingCalls
from venus_agent.vfs import Wait, patiently

log = logging.getLogger(__name__)

# The network and the timers get their turn at least this often.
_SLICE_S = 0.002
# A program's next call follows its last within microseconds: sooner than we could sleep and wake.
_SPIN_S = 0.000_05

# Requests that nobody waits for: releases, read-ahead and the writing of mapped pages. The kernel
# holds back any beyond its limit, which it lowers for an ordinary user on a small machine.
MAX_BACKGROUND = 1024
_SMALLEST_BACKGROUND_LIMIT = 64
# More than can be queued at one time, apart from releases: one a thread, and the background ones.
_LONGEST_QUEUE = 8192

_OPCODE_NAMES = {opcode.value: opcode.name for opcode in Opcode}


class Channel:
    """Owns the device. `on_lost` is called when the kernel ends the connection."""

    def __init__(
        self, fd: int, on_lost: Callable[[], None], on_node_free: Callable[[], None]
    ) -> None:
        os.set_blocking(fd, False)
        self.waiting = WaitingCalls(self._fail, on_node_free)
        self._fd = fd
        self._device = io.FileIO(fd, "r")
        self._on_lost = on_lost
        self._loop = asyncio.get_running_loop()
        self._buffer = memoryview(bytearray(REQUEST_BUFFER_BYTES))
        self._handlers: dict[int, Handler] = {}
        self._counts: defaultdict[int, int] = defaultdict(int)
        self._may_wait = True
        self._withheld: dict[int, bytes] = {}
        self._spin_s = _SPIN_S if len(os.sched_getaffinity(0)) > 1 else 0

    def serve(self, handlers: dict[int, Handler]) -> None:
        handlers = {**handlers, Opcode.INTERRUPT: self._interrupt}
        self._handlers = {int(opcode): handler for opcode, handler in handlers.items()}
        self._loop.add_reader(self._fd, self._answer_some, self._spin_s)

    def requests(self) -> Counter[str]:
        return Counter({_opcode_name(opcode): count for opcode, count in self._counts.items()})

    async def catch_up(self) -> None:
        """Returns once the release of every file that has been closed so far was handled.

        `close` queues it before returning, with two exceptions: it is held until the file's own
        read-ahead has been answered, and while the background requests are at their limit.
        """
        while True:
            await self._drain()
            transfers = self.waiting.transfers()
            if transfers:
                await asyncio.wait(transfers)
            if len(transfers) < _SMALLEST_BACKGROUND_LIMIT:
                return await self._drain()

    async def _drain(self) -> None:
        """The queue is in order, so under a load that never lets it empty, enough will do."""

        def others() -> int:
            return sum(self._counts.values()) - self._counts.get(Opcode.RELEASE, 0)

        enough = others() + _LONGEST_QUEUE
        while self._handlers and self._answer_some(0):
            if others() >= enough:
                return
            await asyncio.sleep(0)

    def stop_waiting(self) -> None:
        """From now on a call that would wait fails."""
        self._may_wait = False
        self.waiting.fail_all(errno.ENOTCONN)

    def close(self) -> None:
        if not self._device.closed:
            self.stop_waiting()
            self._loop.remove_reader(self._fd)
            self._handlers = {}
            self._device.close()
            self._fd = -1

    def _answer_some(self, spin_s: float) -> bool:
        """Answers for one slice of time. Returns whether more may be queued."""
        buffer, read, counts = self._buffer, self._device.readinto, self._counts
        handlers, header, reply = self._handlers, IN_HEADER.unpack_from, self._reply
        answered_at = perf_counter()
        slice_ends_at = answered_at + _SLICE_S
        while answered_at < slice_ends_at:
            try:
                length = read(buffer)
            except OSError as error:
                if error.errno != errno.ENODEV:
                    log.error("The connection to the kernel failed: %s", error)
                self._on_lost()
                return False
            if length is None:
                if perf_counter() - answered_at >= spin_s:
                    return False
                continue
            opcode, unique, node = header(buffer)
            counts[opcode] += 1
            try:
                body = handlers.get(opcode, _unsupported)(node, buffer[:length])
            except Wait as wait:
                self._postpone(buffer[:length], wait)
            except Unconfirmed as done:
                self._withheld[unique] = done.body
                self._postpone(buffer[:length], Wait(done.until))
            except Exception as error:  # noqa: BLE001 - unanswered, the program would hang for good
                self._fail(unique, _errno_for(error, opcode))
            else:
                if body is not None:
                    reply(unique, 0, body)
            answered_at = perf_counter()
        return True

    def _postpone(self, request: memoryview, wait: Wait) -> None:
        if self._may_wait:
            request = memoryview(bytes(request))
            self.waiting.add(request, self._answer_later(request, wait.until))
        else:
            self._fail(IN_HEADER.unpack_from(request)[1], errno.ENOTCONN)

    async def _answer_later(
        self, request: memoryview, until: Callable[[], Awaitable[object]]
    ) -> None:
        opcode, unique, node = IN_HEADER.unpack_from(request)
        handler = self._handlers[opcode]
        try:
            await until()
            if unique not in self._withheld:
                try:
                    body = await patiently(lambda: handler(node, request))
                    self._withheld[unique] = body or b""
                except Unconfirmed as done:
                    self._withheld[unique] = done.body
                    await done.until()
        except Exception as error:  # noqa: BLE001 - as above
            self._fail(unique, _errno_for(error, opcode))
        else:
            self._reply(unique, 0, self._withheld.pop(unique))

    def _interrupt(self, _: int, request: memoryview) -> None:
        self.waiting.interrupt(*NUMBER_IN.unpack_from(request))

    def _fail(self, unique: int, code: int) -> None:
        """A call that has had its effect succeeds, however its wait has ended."""
        body = self._withheld.pop(unique, None)
        if not self._device.closed:
            self._reply(unique, code if body is None else 0, body or b"")

    def _reply(self, unique: int, code: int, body: bytes) -> None:
        try:
            os.writev(self._fd, (OUT_HEADER.pack(OUT_HEADER.size + len(body), -code, unique), body))
        except OSError as error:
            # These two mean that the connection has ended, which the next read will find.
            if error.errno not in (errno.ENOENT, errno.ENODEV):
                log.error("The kernel refused a reply of %d bytes: %s", len(body), error)


def _unsupported(_node: int, _request: memoryview) -> None:
    raise OSError(errno.ENOSYS, "not implemented")


def _errno_for(error: Exception, opcode: int) -> int:
    if isinstance(error, OSError) and error.errno and error.errno in errno.errorcode:
        return error.errno
    log.error("%s failed unexpectedly", _opcode_name(opcode), exc_info=error)
    return errno.EIO


def _opcode_name(opcode: int) -> str:
    return _OPCODE_NAMES.get(opcode, str(opcode))
