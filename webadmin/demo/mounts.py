"""Mounts, seen from outside: nothing here touches one, so a dead Venus cannot hang the demo."""

import os
import re
import subprocess
from pathlib import Path


def is_mounted(folder: Path) -> bool:
    """`folder` must be free of symlinks."""
    spelt = re.sub(rb"[ \t\n\\]", lambda match: b"\\%03o" % match[0][0], bytes(folder))
    table = Path("/proc/self/mounts").read_bytes().splitlines()
    return any(line.split(b" ")[1:3] == [spelt, b"fuse.codetta"] for line in table)


def unmount(folder: Path) -> None:
    """Removes what a killed Venus has left behind."""
    if is_mounted(folder):
        command = ["umount", "-l", "-c"] if os.geteuid() == 0 else ["fusermount3", "-u", "-z"]
        subprocess.run([*command, "--", folder], capture_output=True, check=False)
