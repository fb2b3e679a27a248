"""The hoard database (HDB): the user's entries, kept with the cache."""

from collections.abc import Sequence

from msgspec import msgpack

from cluster.volume.objects import Value
from venus_agent.cache.database import CacheDatabase
from venus_agent.errors import CommandError
from venus_agent.hoard.entries import MAX_ENTRIES, HoardEntry, Scope
from venus_agent.tasks import Signal

Members = tuple[bytes, ...]
"""The paths that lay beneath a `c` or `d` entry when it was first walked."""


class _Body(Value, frozen=True):
    priority: int
    scope: Scope
    members: Members | None = None


_decode = msgpack.Decoder(_Body).decode


class HoardDatabase:
    def __init__(self, database: CacheDatabase) -> None:
        self.edited = Signal()
        self._db = database

    @property
    def is_automatic(self) -> bool:
        """Whether Venus fetches for the hoard without being asked."""
        return self._db.fact("hoard automatically", bool, True)

    def set_automatic(self, is_automatic: bool) -> None:
        self._db.set_fact("hoard automatically", is_automatic)
        self.edited.fire()

    def all(self) -> dict[HoardEntry, Members | None]:
        rows = self._db.rows("SELECT path, body FROM hoard ORDER BY path")
        bodies = ((path, _decode(body)) for path, body in rows)
        return {HoardEntry(path, b.priority, b.scope): b.members for path, b in bodies}

    def edit(
        self, add: Sequence[HoardEntry] = (), delete: Sequence[bytes] = (), clear: bool = False
    ) -> list[bytes]:
        """Clears, adds and deletes, all or nothing. Gives the paths to delete that had no entry."""
        paths = set() if clear else {path for (path,) in self._db.rows("SELECT path FROM hoard")}
        paths.update(entry.path for entry in add)
        if len(paths.difference(delete)) > MAX_ENTRIES:
            raise CommandError(
                f"the hoard takes at most {MAX_ENTRIES:,} entries: hoard directories with d+"
            )
        with self._db:
            if clear:
                self._db.write("DELETE FROM hoard")
            for entry in add:
                self.put(entry, None)
            for path in delete:
                self._db.write("DELETE FROM hoard WHERE path = ?", (path,))
        self.edited.fire()
        return [path for path in delete if path not in paths]

    def put(self, entry: HoardEntry, members: Members | None) -> None:
        body = msgpack.encode(_Body(entry.priority, entry.scope, members))
        with self._db:
            self._db.write("INSERT OR REPLACE INTO hoard VALUES (?, ?)", (entry.path, body))
