"""One process at a time in a state folder."""

import fcntl
import os
from pathlib import Path


class FolderBusy(Exception):
    """`pid` is None in the moment before the holder has written its own."""

    def __init__(self, folder: Path, owner: str, pid: int | None) -> None:
        holder = f"another {owner}" if pid is None else f"another {owner} (pid {pid})"
        super().__init__(f"{folder} is in use by {holder}")
        self.pid = pid


class FolderLock:
    """Held until `close`, the end of a `with` block or the end of the process, however it ends."""

    def __init__(self, fd: int) -> None:
        self._fd = fd

    def close(self) -> None:
        fd, self._fd = self._fd, -1
        if fd >= 0:
            os.close(fd)

    def __enter__(self) -> "FolderLock":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def lock_folder(folder: Path, owner: str) -> FolderLock:
    """Takes the folder, making it if need be, for the program called `owner`."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    fd = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Overwritten in place, which needs no new block on a full disk.
        note = f"{os.getpid()} {owner}\n".encode()
        os.pwrite(fd, note, 0)
        os.ftruncate(fd, len(note))
    except BlockingIOError:
        pid, _, holder = os.pread(fd, 256, 0).decode(errors="replace").strip().partition(" ")
        os.close(fd)
        raise FolderBusy(folder, holder or owner, int(pid) if pid.isdecimal() else None) from None
    except BaseException:
        os.close(fd)
        raise
    return FolderLock(fd)
