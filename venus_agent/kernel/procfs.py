"""What /proc says about mounts, locks and signals. None of it touches a mount, or can hang."""

import os
import re
from pathlib import Path
from typing import NamedTuple


class Mounted(NamedTuple):
    device: int
    kind: str


def mounted_on(folder: Path) -> Mounted | None:
    """The uppermost mount on a folder, whose path must be free of symlinks."""
    wanted = re.sub(rb"[ \t\n\\]", lambda found: b"\\%03o" % found[0][0], os.fsencode(folder))
    for line in reversed(Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]):
        fields = line.split(b" ")
        if fields[4] == wanted:
            major, minor = map(int, fields[2].split(b":"))
            kind = fields[fields.index(b"-", 6) + 1]
            return Mounted(os.makedev(major, minor), os.fsdecode(kind))
    return None


def is_locked(device: int, inode: int) -> bool:
    file = b" %02x:%02x:%d " % (os.major(device), os.minor(device), inode)
    return file in Path("/proc/locks").read_bytes()


def pending_signals(thread: int) -> set[int]:
    """Those that a thread has yet to take and does not block; none if it is hidden from us."""
    try:
        status = Path(f"/proc/{thread}/status").read_bytes()
    except OSError:
        return set()
    found = re.findall(rb"^(SigPnd|ShdPnd|SigBlk):\t(\w+)$", status, re.MULTILINE)
    masks = {name: int(mask, 16) for name, mask in found}
    pending = (masks[b"SigPnd"] | masks[b"ShdPnd"]) & ~masks[b"SigBlk"]
    return {bit + 1 for bit in range(pending.bit_length()) if pending >> bit & 1}
