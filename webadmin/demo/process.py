"""One member's program, as a child of the demo."""

import asyncio
import os
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from cluster.commands import Failure
from webadmin.services.lifetime import end_with

READY_TIMEOUT_S = 120

_GRACE_S = 12
_POLL_S = 0.05


class Ended(Failure):
    """A program stopped before it was ready. `cause` is its own last line."""

    def __init__(self, name: str, cause: str, log: Path) -> None:
        super().__init__(f"{name} did not start: {cause} (its log is {log})")
        self.cause = cause


class Program:
    """Runs `python -m MODULE ARGUMENTS...`: one lasting process, and any short commands."""

    def __init__(self, name: str, prefix: list[str], source_ip: str, log: Path) -> None:
        self._name = name
        self._prefix = [sys.executable, "-P", "-m", *prefix]
        self._environment = {**os.environ, "CODETTA_SOURCE_ADDRESS": source_ip}
        self._log = log
        self._log_start = 0
        self._process: asyncio.subprocess.Process | None = None

    @property
    def pid(self) -> int | None:
        """None unless it runs."""
        return self._process.pid if self._process and self._process.returncode is None else None

    async def run(self, *arguments: str) -> None:
        process = await self._spawn(arguments, asyncio.subprocess.DEVNULL, asyncio.subprocess.PIPE)
        try:
            _, errors = await process.communicate()
        finally:
            await _end(process)
        if process.returncode:
            raise Failure(f"`{arguments[0]}` failed for {self._name}: {_last_line(errors)}")

    async def launch(self, *arguments: str, pipes_output: bool = False) -> None:
        with self._log.open("ab") as log:
            self._log_start = log.tell()
            output = asyncio.subprocess.PIPE if pipes_output else log.fileno()
            self._process = await self._spawn(arguments, output, log.fileno())

    async def first_line(self) -> bytes:
        assert self._process and self._process.stdout
        if not (line := await self._process.stdout.readline()):
            await self._process.wait()
            raise self._ended()
        return line

    async def until(self, is_ready: Callable[[], Awaitable[bool]]) -> None:
        try:
            async with asyncio.timeout(READY_TIMEOUT_S):
                while self.pid is not None:
                    if await is_ready():
                        return
                    await asyncio.sleep(_POLL_S)
        except TimeoutError:
            message = f"{self._name} was not ready in {READY_TIMEOUT_S} s: see {self._log}"
            raise Failure(message) from None
        raise self._ended()

    async def is_alive(self) -> bool:
        """A process that was killed a moment ago still has its pid, so wait for that to settle."""
        if self._process and self.pid and _is_dying(self.pid):
            await self._process.wait()
        return self.pid is not None

    async def stop(self) -> None:
        if self._process:
            await _end(self._process)

    def _ended(self) -> Ended:
        return Ended(self._name, _last_line(self._log.read_bytes()[self._log_start :]), self._log)

    async def _spawn(
        self, arguments: tuple[str, ...], output: int, errors: int
    ) -> asyncio.subprocess.Process:
        return await asyncio.create_subprocess_exec(
            *self._prefix,
            *arguments,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            env=self._environment,
            start_new_session=True,
            preexec_fn=partial(end_with, os.getpid()),
        )


async def _end(process: asyncio.subprocess.Process) -> None:
    if process.returncode is not None:
        return
    with suppress(ProcessLookupError, TimeoutError):
        process.terminate()
        process.send_signal(signal.SIGCONT)  # somebody may have paused it
        await asyncio.wait_for(process.wait(), _GRACE_S)
    with suppress(ProcessLookupError):
        process.kill()
    await process.wait()


def _is_dying(pid: int) -> bool:
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return True
    status = {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}
    pending = int(status.get("ShdPnd", "0"), 16) | int(status.get("SigPnd", "0"), 16)
    return status["State"][0] in "ZX" or bool(pending >> (signal.SIGKILL - 1) & 1)


def _last_line(output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("error: ") if lines else "it gave no reason"
