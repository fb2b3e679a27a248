"""Children that do not outlive their parent, however it ends."""

import ctypes
import os
import signal

_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl


def end_with(parent_pid: int) -> None:
    """Call in the child. The kernel watches the thread that forked, so fork in the main one."""
    _prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM), 0, 0, 0)
    if os.getppid() != parent_pid:
        os._exit(1)
