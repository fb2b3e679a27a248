"""Noticing that the cache's database is damaged, and setting the cache aside whole."""

import logging
import shlex
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from msgspec import DecodeError, msgpack

from cluster.commands import plural, printable
from cluster.host import Disk
from cluster.host.database import Database, DatabaseDamaged, FormatError
from cluster.host.disk import LocalDisk
from cluster.host.lock import lock_folder
from cluster.volume.objects import Object
from cluster.volume.records import TreeRecord
from cluster.volume.view import ConflictView
from venus_agent.cache import schema
from venus_agent.cache.drafts import DraftHeader
from venus_agent.errors import CommandError
from venus_agent.unsent import index

log = logging.getLogger(__name__)

MARKER = "DAMAGED.txt"
_PREFIX = "damaged-"
_UNDER_WAY = "setting-aside"
_DATABASE = schema.DATABASE_NAME
_PARTS = (_DATABASE, f"{_DATABASE}-wal", "journal", "packs", "drafts", index.FOLDER)
_BODIES = {
    "SELECT record FROM cml": TreeRecord,
    "SELECT header FROM drafts": DraftHeader,
    "SELECT body FROM objects": Object,
    "SELECT body FROM trash": Object,
    "SELECT body FROM conflicts": ConflictView,
}


def find_damage(disk: Disk, thorough: bool = False) -> str | None:
    """Says what is wrong, if anything. Unless `thorough`, it reads only a few pages.

    A database of another release is not damaged, and raises FormatError.
    """
    if disk.exists(MARKER):
        return f"{_DATABASE} was found damaged"
    generation = index.last_generation(disk)
    if not disk.exists(_DATABASE) or not _size_of(disk, _DATABASE):
        return f"{_DATABASE} is missing or empty" if generation else None
    try:
        arguments = _DATABASE, schema.FORMAT_KIND, schema.FORMAT_VERSION, schema.SCHEMA
        with closing(Database(disk, *arguments)) as database:
            known = database.value("SELECT value FROM facts WHERE name = ?", (index.GENERATION,))
            if generation > (msgpack.decode(known, type=int) if known else 0):
                return f"{_DATABASE} has lost its latest changes"
            if thorough:
                _read_through(database)
    except DatabaseDamaged as damage:
        return str(damage)
    except (DecodeError, UnicodeDecodeError, TypeError) as error:
        return f"{_DATABASE} is damaged: a row cannot be read ({error})"
    return None


def set_aside_if_damaged(state: Path) -> None:
    """Moves the cache into a folder of its own, deleting nothing. The caller holds the lock."""
    under_way = state / _UNDER_WAY
    cause = "an earlier start found it damaged" if under_way.exists() else None
    if not (cause := cause or find_damage(LocalDisk(state))):
        return
    under_way.mkdir(0o700, exist_ok=True)
    if not (state / MARKER).exists() and not (under_way / MARKER).exists():
        _mark(state, cause)
    for name in (*_PARTS, MARKER):
        if (state / name).exists():
            (state / name).rename(under_way / name)
    folder = state / (_PREFIX + time.strftime("%Y%m%d-%H%M%S"))
    while folder.exists():
        folder = folder.with_name(folder.name + "+")
    under_way.rename(folder)
    LocalDisk(state).sync_folder("")
    log.warning("%s", _notice(folder))


def _mark(state: Path, cause: str) -> None:
    """So that the next start sets the cache aside, however little of the damage it would meet."""
    (state / MARKER).write_text(
        f"{cause}\nTo save the unsent work in this folder: venus --state FOLDER export FILE.tar\n"
    )


def run_despite_damage(state: Path, run: Callable[[], None]) -> None:
    """Runs Venus, and once more, afresh, if a damaged database has stopped it."""
    try:
        return run()
    except (CommandError, DatabaseDamaged, DecodeError) as failure:
        error = failure.__cause__ if isinstance(failure, CommandError) else failure
        if error is None:
            raise
        with lock_folder(state, "Venus"):
            if isinstance(error, DatabaseDamaged | DecodeError):
                _mark(state, f"{_DATABASE} cannot be read ({error})")
            elif cause := find_damage(LocalDisk(state), thorough=True):
                _mark(state, cause)
            else:
                raise
    return run()


def notices(state: Path) -> Callable[[], list[str]]:
    """They tell of each cache that was set aside, until its owner removes it."""
    texts = {folder: _notice(folder) for folder in state.glob(f"{_PREFIX}*") if folder.is_dir()}
    return lambda: [text for folder, text in sorted(texts.items()) if folder.exists()]


def _notice(folder: Path) -> str:
    name = printable(shlex.quote(str(folder)))
    start = "The cache's database was damaged, so Venus started afresh, with no hoard."
    try:
        noted = index.read_index(LocalDisk(folder))
    except (OSError, FormatError) as error:
        return f"{start} The old cache is kept in {name}, but cannot be read: {error}"
    if count := len(noted.work) + len(noted.drafts):
        return (
            f"{start} Save the old cache's {plural(count, 'unsent item')} with"
            f" `venus --state {name} export rescued.tar`, then remove that folder."
        )
    return f"{start} No unsent work is on record in the old cache, which you may remove: {name}"


def _read_through(database: Database) -> None:
    if (verdict := database.value("PRAGMA integrity_check(1)")) != "ok":
        raise DatabaseDamaged(f"{_DATABASE} is damaged: {verdict.splitlines()[-1]}")
    for sql, kind in _BODIES.items():
        decode = msgpack.Decoder(kind).decode
        for (body,) in database.rows(sql):
            decode(body)


def _size_of(disk: Disk, name: str) -> int:
    with closing(disk.open(name)) as file:
        return file.size()
