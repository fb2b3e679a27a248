"""Desktop notifications of new conflicts and refusals, where there is a desktop."""

import asyncio
import html
import os
import shutil
from collections.abc import Awaitable, Callable
from contextlib import suppress

from cluster.commands import plural, printable
from venus_agent.control.messages.unsent import Event
from venus_agent.feed import Feed
from venus_agent.tasks import Tasks, Worker

Show = Callable[[str, str], Awaitable[None]]
"""Takes a summary and a body."""

_GATHER_S = 2.0
_QUIET_S = 10.0
_SHOW_TIMEOUT_S = 5.0
_NAMED_PATHS = 3


class Notifier:
    """A burst makes one notification, and a conflict that a resolver settles at once makes none."""

    def __init__(self, feed: Feed, tasks: Tasks, show: Show) -> None:
        self._show = show
        self._conflicts: dict[bytes, str] = {}
        self._refusals: dict[bytes, str] = {}
        self._worker = Worker("notifying", self._step)
        feed.listeners.append(self._on_event)
        tasks.spawn(self._worker.run())

    def _on_event(self, event: Event) -> None:
        if event.path is not None and event.kind in ("conflict", "refused"):
            news = self._conflicts if event.kind == "conflict" else self._refusals
            news[event.path] = event.message
            self._worker.wake()
        elif event.path is not None and event.kind == "settled":
            self._conflicts.pop(event.path, None)

    async def _step(self) -> None:
        if not self._conflicts and not self._refusals:
            return
        await asyncio.sleep(_GATHER_S)
        batches = (
            (self._conflicts, "new conflict", "venus conflicts"),
            (self._refusals, "refused change", "venus pending"),
        )
        self._conflicts, self._refusals = {}, {}
        for news, noun, command in batches:
            if news:
                named = list(news.items())[:_NAMED_PATHS]
                lines = [printable(f"{printable(path)}: {message}") for path, message in named]
                body = "\n".join([*lines, f"Nothing is lost. See `{command}`."])
                await self._show(f"Codetta: {plural(len(news), noun)}", body)
        await asyncio.sleep(_QUIET_S)


def desktop() -> Show | None:
    """Shows through `notify-send`, if that and a session bus are there."""
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    has_bus = "DBUS_SESSION_BUS_ADDRESS" in os.environ or (
        runtime and os.path.exists(f"{runtime}/bus")
    )
    program = shutil.which("notify-send") if has_bus else None
    if program is None:
        return None

    async def show(summary: str, body: str) -> None:
        nowhere = asyncio.subprocess.DEVNULL
        # A body is markup, and names come from other people.
        arguments = ["--app-name=Codetta", "--", summary, html.escape(body, quote=False)]
        process = await asyncio.create_subprocess_exec(
            program, *arguments, stdin=nowhere, stdout=nowhere, stderr=nowhere
        )
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), _SHOW_TIMEOUT_S)
        finally:
            if process.returncode is None:
                process.kill()

    return show
