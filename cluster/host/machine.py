"""Everything that differs from run to run, apart from the event loop and the network."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from cluster.host.disk import Disk, LocalDisk

T = TypeVar("T")


class Offload(Protocol):
    """Runs a call that releases the GIL away from the event loop."""

    def __call__(self, call: Callable[[], T], /) -> Awaitable[T]: ...


@dataclass(frozen=True)
class Host:
    """`now_ns` is the wall clock: it stamps data, and no decision may depend on it."""

    disk: Disk
    rng: random.Random
    now_ns: Callable[[], int]
    offload: Offload

    @classmethod
    def real(cls, folder: Path) -> "Host":
        return cls(LocalDisk(folder), random.SystemRandom(), time.time_ns, _in_thread)


async def _in_thread(call: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(None, call)
