"""Background work that is never lost sight of."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from rpc2 import LinkDown, Refused

log = logging.getLogger(__name__)
T = TypeVar("T")

_PAUSE_AFTER_FAILURE_S = 2.0


class Tasks:
    """An unexpected failure goes to `on_failure`: Venus cannot be trusted to go on after one."""

    def __init__(self, on_failure: Callable[[BaseException], None]) -> None:
        self._on_failure = on_failure
        self._running: dict[asyncio.Task[Any], None] = {}

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._reap)
        return task

    def cancel(self) -> None:
        for task in self._running:
            task.cancel()

    async def stop(self) -> None:
        while self._running:
            self.cancel()
            await asyncio.wait(list(self._running))

    def _reap(self, task: asyncio.Task[Any]) -> None:
        del self._running[task]
        if not task.cancelled() and (error := task.exception()):
            self._on_failure(error)


class Signal:
    """Wakes everyone who waits at the moment it fires."""

    def __init__(self) -> None:
        self._event = asyncio.Event()
        self._listeners: list[Callable[[], None]] = []

    def listen(self, listener: Callable[[], None]) -> None:
        self._listeners.append(listener)

    def fire(self) -> None:
        self._event.set()
        self._event.clear()
        for listener in self._listeners:
            listener()

    async def wait(self, timeout_s: float | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._event.wait()


class Worker:
    """Runs `step` whenever woken, and again after the delay that it returns.

    A lost link ends a step quietly, as a new connection wakes the worker. A refusal or a disk
    error is logged, and the step tried again.
    """

    def __init__(self, name: str, step: Callable[[], Awaitable[float | None]]) -> None:
        self._name = name
        self._step = step
        self._woken = asyncio.Event()
        self._last_failure = ""

    def wake(self) -> None:
        self._woken.set()

    async def run(self) -> None:
        while True:
            self._woken.clear()
            delay_s: float | None = _PAUSE_AFTER_FAILURE_S
            try:
                delay_s = await self._step()
                self._last_failure = ""
            except LinkDown:
                pass
            except (Refused, OSError) as error:
                if str(error) != self._last_failure:
                    self._last_failure = str(error)
                    log.warning("%s failed, and will be tried again: %s", self._name, error)
                if isinstance(error, OSError):
                    # A failed change rebuilds the cache, which wakes every worker at once.
                    await asyncio.sleep(_PAUSE_AFTER_FAILURE_S)
                    continue
            if delay_s == 0:
                await asyncio.sleep(0)
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(delay_s):
                    await self._woken.wait()
