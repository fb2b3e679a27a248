"""Runs a command as an ordinary user who can use FUSE, without changing the machine.

    subprocess.run(unprivileged(["venus", "mount", ...]))

Under root the command runs as `USER_ID` in a private mount namespace, with a /dev/fuse of its own
that all may open. Its mounts are seen only by itself and its children, and vanish with them. Give
it folders from `user_folder`. Under any other user the command runs as it is.
"""

import os
import stat
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

USER_ID = 65534
_REPOSITORY = Path(__file__).parents[3]


def unprivileged(command):
    command = [str(word) for word in command]
    if os.geteuid() != 0:
        return command
    return ["unshare", "--mount", "--propagation", "private", sys.executable, __file__, *command]


@contextmanager
def user_folder():
    """A temporary folder that the user owns. pytest's own are closed to other users."""
    with tempfile.TemporaryDirectory(prefix="codetta-user-") as folder:
        if os.geteuid() == 0:
            os.chown(folder, USER_ID, USER_ID)
        yield Path(folder)


def _mount(*arguments, **options):
    subprocess.run(["mount", "--no-mtab", "--no-canonicalize", *arguments], check=True, **options)


def _provide_device():
    with tempfile.TemporaryDirectory() as folder:
        _mount("-t", "tmpfs", "tmpfs", folder)
        os.mknod(f"{folder}/fuse", stat.S_IFCHR | 0o666, os.stat("/dev/fuse").st_rdev)
        _mount("--bind", f"{folder}/fuse", "/dev/fuse")
        subprocess.run(["umount", "--no-mtab", folder], check=True)


def _provide_folders(folders):
    """Python or the checkout may lie in a private home: shows those, and nothing else of it."""
    opened = {folder: os.open(folder, os.O_PATH) for folder in sorted(folders)}
    for folder, fd in opened.items():
        for parent in reversed(folder.parents):
            if parent.exists() and not parent.stat().st_mode & stat.S_IXOTH:
                _mount("-t", "tmpfs", "-o", "mode=755", "tmpfs", parent)
        if not folder.exists():
            folder.mkdir(0o755, parents=True)
            _mount("--bind", f"/proc/self/fd/{fd}", folder, pass_fds=[fd])


def _run(command):
    umask = os.umask(0)
    _provide_device()
    os.umask(0o022)
    _provide_folders({Path(each).resolve() for each in (sys.base_prefix, sys.prefix, _REPOSITORY)})
    os.umask(umask)
    os.setgroups([])
    os.setgid(USER_ID)
    os.setuid(USER_ID)
    os.execvp(command[0], command)


if __name__ == "__main__":
    _run(sys.argv[1:])
