"""Playing a script in a folder, with made-up content that compresses to about half."""

import os
import random
import time
from pathlib import Path
from typing import NamedTuple

from venus_agent.trace.events import Event, Operation
from venus_agent.trace.script import Script

_PIECE_BYTES = 1024 * 1024


class Replayed(NamedTuple):
    elapsed_s: float
    working_s: float
    """In file operations, without the pauses between them."""


class Player:
    """The folder must be empty. No step can lead out of it: a script never follows a symlink."""

    def __init__(self, script: Script, folder: Path) -> None:
        self._script = script
        self._folder = folder
        self._rng = random.Random()

    def prepare(self) -> None:
        for path, size in self._script.found:
            if size is None:
                (self._folder / path).mkdir()
            else:
                self._write(self._folder / path, size)

    def play(self, shortest_pause_s: float = 0) -> Replayed:
        started_s, working_s = time.monotonic(), 0.0
        steps = self._script.steps
        for before, event in zip(steps[:1] + steps, steps, strict=False):
            if (pause_s := event.time_s - before.time_s) > 0 and pause_s >= shortest_pause_s:
                time.sleep(pause_s)
            working_s -= time.monotonic()
            self._take(event)
            working_s += time.monotonic()
        return Replayed(time.monotonic() - started_s, working_s)

    def _take(self, event: Event) -> None:
        path = self._folder / event.path
        match event.operation:
            case Operation.READ:
                with path.open("rb", buffering=0) as file:
                    while file.read(_PIECE_BYTES):
                        pass
            case Operation.WRITE:
                self._write(path, event.size)
            case Operation.MKDIR:
                path.mkdir()
            case Operation.SYMLINK:
                path.symlink_to("target")
            case Operation.LINK:
                os.link(path, self._folder / event.to, follow_symlinks=False)
            case Operation.RENAME:
                path.rename(self._folder / event.to)
            case Operation.REMOVE:
                (os.rmdir if event.is_directory else os.unlink)(path)
            case Operation.TOUCH:
                os.utime(path, follow_symlinks=False)

    def _write(self, path: Path, size: int) -> None:
        with path.open("wb") as file:
            for start in range(0, size, _PIECE_BYTES):
                length = min(_PIECE_BYTES, size - start)
                file.write(self._rng.randbytes(length // 2 + 1).hex()[:length].encode())
