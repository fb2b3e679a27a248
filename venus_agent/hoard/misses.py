"""What happens when a program needs something that is neither cached nor in reach."""

import errno
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from cluster.host import Host
from cluster.volume.objects import Place
from venus_agent.cache.database import CacheDatabase
from venus_agent.control.messages.hoard import Miss
from venus_agent.errors import error
from venus_agent.remote.attachment import Attachment
from venus_agent.vfs import Wait

MAX_MISSES = 1000
_POLL_S = 1.0


class Misses:
    """Remembers the latest ones. `path_of` gives a place's path from the top of the mount."""

    def __init__(
        self, host: Host, database: CacheDatabase, path_of: Callable[[int, Place], bytes]
    ) -> None:
        self.program_of: Callable[[int], str] = lambda pid: ""
        self._host = host
        self._db = database
        self._path_of = path_of
        self._misses = {miss.path: miss for miss in database.fact("misses", list[Miss], [])}
        self._is_saved = True

    @property
    def waits(self) -> bool:
        return self._db.fact("misses wait", bool, False)

    def set_waits(self, waits: bool) -> None:
        self._db.set_fact("misses wait", waits)

    def all(self) -> list[Miss]:
        """Oldest first."""
        return list(self._misses.values())

    def miss(
        self, attachment: Attachment, place: Place, is_directory: bool = False, pid: int = 0
    ) -> Exception:
        """Notes it, and gives what to raise. Never ENOENT, which programs take for the truth."""
        path = self._path_of(attachment.volume, place).rstrip(b"/")
        earlier = self._misses.pop(path, None) or Miss(path, is_directory, 0, "", 0)
        program = (self.program_of(pid) if pid else "") or earlier.program
        now_s = self._host.now_ns() // 10**9
        self._misses[path] = Miss(path, is_directory, earlier.count + 1, program, now_s)
        if len(self._misses) > MAX_MISSES:
            del self._misses[next(iter(self._misses))]
        self._is_saved = False
        return Wait(partial(self._wait, attachment)) if self.waits else error(errno.ETIMEDOUT)

    def forget(self, paths: list[bytes]) -> None:
        for path in paths:
            self._misses.pop(path, None)
        self._is_saved = False
        self.save()

    def save(self) -> None:
        if not self._is_saved:
            with suppress(OSError):  # on a full disk they wait for the next time
                self._db.set_fact("misses", self.all())
                self._is_saved = True

    async def _wait(self, attachment: Attachment) -> None:
        while attachment.session is None:
            if not self.waits:
                raise error(errno.ETIMEDOUT)
            await attachment.changed.wait(_POLL_S)
