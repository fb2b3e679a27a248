"""Requests that cannot be answered yet. Each has a task, and gets exactly one reply."""

import asyncio
import errno
import signal
from collections import Counter
from collections.abc import Callable, Coroutine
from typing import Any, NamedTuple

from venus_agent.kernel import procfs
from venus_agent.kernel.protocol import IN_CALLER, IN_HEADER, Opcode

# The kernel reports every signal, and does not restart a call that we fail with EINTR. These arrive
# in the ordinary life of a shell, a build or a Go program, which expect no EINTR from a disk.
_ROUTINE_SIGNALS = {
    signal.SIGCHLD,
    signal.SIGCONT,
    signal.SIGPROF,
    signal.SIGSTOP,
    signal.SIGTSTP,
    signal.SIGURG,
    signal.SIGVTALRM,
    signal.SIGWINCH,
}
# It reports only the first, so after a routine signal we must watch for a Ctrl-C ourselves.
_SIGNAL_POLL_S = 0.1


class _Call(NamedTuple):
    opcode: int
    node: int
    thread: int
    task: asyncio.Task[None]


class WaitingCalls:
    """`nodes` counts the calls on each node, whose locks the kernel may be holding meanwhile."""

    def __init__(self, fail: Callable[[int, int], None], on_node_free: Callable[[], None]) -> None:
        self.nodes: Counter[int] = Counter()
        self._fail = fail
        self._on_node_free = on_node_free
        self._calls: dict[int, _Call] = {}

    def add(self, request: memoryview, answer: Coroutine[Any, Any, None]) -> None:
        """`answer` replies as its last step; if it is cancelled, the reply is made here."""
        opcode, unique, node = IN_HEADER.unpack_from(request)
        _, _, thread = IN_CALLER.unpack_from(request)
        task = asyncio.create_task(answer)
        self._calls[unique] = _Call(opcode, node, thread, task)
        self.nodes[node] += 1
        task.add_done_callback(lambda _: self._end(unique, errno.EIO))

    def interrupt(self, unique: int) -> None:
        """The request may have been answered while its interruption was on the way."""
        if (call := self._calls.get(unique)) is None:
            return
        pending = procfs.pending_signals(call.thread)
        if pending and pending <= _ROUTINE_SIGNALS:
            asyncio.get_running_loop().call_later(_SIGNAL_POLL_S, self.interrupt, unique)
        else:
            self._end(unique, errno.EINTR)

    def fail_all(self, code: int) -> None:
        for unique in list(self._calls):
            self._end(unique, code)

    def transfers(self) -> list[asyncio.Task[None]]:
        """The reads and writes, which the kernel may be making in the background."""
        kinds = (Opcode.READ, Opcode.WRITE)
        return [call.task for call in self._calls.values() if call.opcode in kinds]

    def _end(self, unique: int, code: int) -> None:
        if (call := self._calls.pop(unique, None)) is None:
            return
        if call.task.cancel() or call.task.cancelled():
            self._fail(unique, code)
        self.nodes[call.node] -= 1
        if not self.nodes[call.node]:
            del self.nodes[call.node]
            self._on_node_free()
