"""Background tasks that end with their owner, and never fail quietly."""

import asyncio
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from cluster.server.settings import Settings

Task = asyncio.Task[Any]


class Tasks:
    def __init__(self, on_failure: Callable[[BaseException], None]) -> None:
        self.on_failure = on_failure
        self._tasks: dict[Task, None] = {}

    def spawn(self, work: Coroutine[Any, Any, object], name: str) -> Task:
        task = asyncio.create_task(work, name=name)
        self._tasks[task] = None
        task.add_done_callback(self._on_done)
        return task

    @contextmanager
    def guest(self) -> Iterator[None]:
        """Lets `cancel` reach the current task, whose failures stay its owner's business."""
        task = asyncio.current_task()
        assert task is not None
        self._tasks[task] = None
        try:
            yield
        finally:
            del self._tasks[task]

    def cancel(self) -> list[Task]:
        """Returns the tasks, for a caller who wants to see them end."""
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        return tasks

    def _on_done(self, task: Task) -> None:
        del self._tasks[task]
        if not task.cancelled() and (error := task.exception()):
            self.on_failure(error)


class Signal:
    """Wakes whoever waits for a condition, so that they look at it again."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def notify(self) -> None:
        self._event.set()
        self._event.clear()

    async def until(self, condition: Callable[[], object], timeout_s: float | None) -> None:
        """Returns when the condition holds, or the time is up."""
        if condition():
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not condition():
                    await self._event.wait()


class Pace:
    """Cuts a long loop into slices."""

    def __init__(self, settings: Settings, slice_steps: int | None = None) -> None:
        self.slice_steps = slice_steps or settings.slice_rows
        self._pause_s = settings.slice_pause_s
        self._steps = 0

    async def step(self, steps: int = 1) -> None:
        self._steps += steps
        if self._steps >= self.slice_steps:
            await self.pause()

    async def pause(self) -> None:
        self._steps = 0
        await asyncio.sleep(self._pause_s)
