"""Who a caller is. Only `status` is read: other files of /proc can wait for a lock that the
caller holds while it waits for Venus."""

import re
from pathlib import Path

_MAX_GENERATIONS = 1000


def program_of(pid: int) -> str:
    """Empty if it has gone or is hidden."""
    found = re.match(rb"Name:\t(.*)", _status(pid))
    return found[1].decode(errors="replace") if found else ""


def descends_from(pid: int, ancestor: int) -> bool:
    for _ in range(_MAX_GENERATIONS):
        found = re.search(rb"^PPid:\t(\d+)", _status(pid), re.MULTILINE)
        pid = int(found[1]) if found else 0
        if pid in (ancestor, 0):
            break
    return pid == ancestor


def _status(pid: int) -> bytes:
    try:
        return Path(f"/proc/{pid}/status").read_bytes()
    except OSError:
        return b""
