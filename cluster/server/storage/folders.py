"""Where replicas are on disk, and how one is deleted or put aside."""

import apsw

from cluster.host import Disk
from cluster.host.database import FormatError

DATABASE = "replica.db"
PACKS = "packs"
_VOLUMES = "volumes"

DAMAGE = (FormatError, apsw.CorruptError)
"""What a damaged database raises: on opening, or in the middle of a query."""


def is_damage(error: BaseException) -> bool:
    """A format that this release does not know is also a `FormatError`, but has no cause."""
    is_unknown_format = isinstance(error, FormatError) and error.__cause__ is None
    return isinstance(error, DAMAGE) and not is_unknown_format


def folder_of(volume: int) -> str:
    return f"{_VOLUMES}/{volume}"


def stored_volumes(disk: Disk) -> list[int]:
    names = [name for name in disk.list(_VOLUMES) if name.isdecimal()]
    return [int(n) for n in names if disk.exists(f"{_VOLUMES}/{n}/{DATABASE}")]


def erase(disk: Disk, volume: int) -> None:
    """The database goes first: without it, what a crash leaves of the rest counts for nothing."""
    folder = folder_of(volume)
    if disk.exists(f"{folder}/{DATABASE}"):
        disk.remove(f"{folder}/{DATABASE}")
        disk.sync_folder(folder)
    for name in _files_in(disk, folder):
        disk.remove(f"{folder}/{name}")
    disk.sync_folder(f"{folder}/{PACKS}")
    disk.sync_folder(folder)


def set_aside(disk: Disk, volume: int, label: str) -> str:
    """Moves a replica that cannot be opened to where a person can find it, and says where."""
    folder, refuge = folder_of(volume), f"damaged/{volume}-{label}"
    for name in sorted(_files_in(disk, folder), key=lambda name: name == DATABASE):
        disk.rename(f"{folder}/{name}", f"{refuge}/{name}")
    for changed in (f"{refuge}/{PACKS}", refuge, f"{folder}/{PACKS}", folder):
        disk.sync_folder(changed)
    return refuge


def _files_in(disk: Disk, folder: str) -> list[str]:
    packs = [f"{PACKS}/{name}" for name in disk.list(f"{folder}/{PACKS}")]
    return packs + [name for name in disk.list(folder) if name != PACKS]
