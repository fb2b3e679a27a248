"""The reserve that keeps removals and upkeep working on a full disk."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from cluster.host import Disk
from cluster.protocol import refusals
from rpc2 import Refused

FULL = "the server's disk is full"


class Space:
    def __init__(self, disk: Disk, reserve_bytes: int) -> None:
        self._disk = disk
        self._reserve_bytes = reserve_bytes

    def free_bytes(self, reserve_share: float = 1.0) -> int:
        """What is left for work that must leave this share of the reserve untouched."""
        total_bytes, free_bytes = self._disk.space()
        kept_bytes = int(min(self._reserve_bytes, total_bytes // 8) * reserve_share)
        return max(0, free_bytes - kept_bytes)

    @property
    def is_full(self) -> bool:
        return not self.free_bytes()

    def require(self, size_bytes: int) -> None:
        if self.free_bytes() <= size_bytes:
            raise Refused(refusals.NO_SPACE, FULL)

    def require_for_metadata(self) -> None:
        """Rows may use most of the reserve. The rest is for collecting chunks."""
        if not self.free_bytes(reserve_share=0.25):
            raise Refused(refusals.NO_SPACE, FULL)


@contextmanager
def refusing_when_full() -> Iterator[None]:
    """The disk can fill in spite of the reserve, as other programs may share it."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise Refused(refusals.NO_SPACE, FULL) from error
