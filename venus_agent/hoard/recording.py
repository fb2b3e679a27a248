"""Noting what a command opens. Every open reaches Venus, even of a file that the kernel holds."""

import os
from collections.abc import Callable

from cluster.volume.objects import Place
from venus_agent.files.nodes import Life, Node
from venus_agent.volumes import Volumes


class Recording:
    """`is_watched` says whether a process belongs to the command."""

    def __init__(self, volumes: Volumes, is_watched: Callable[[int], bool]) -> None:
        self._volumes = volumes
        self._is_watched = is_watched
        self._opened: set[tuple[int, Place]] = set()

    def opening(self, node: Node, flags: int, pid: int) -> None:
        key = node.volume.id, node.place
        needs_content = node.life is Life.LINKED and not flags & os.O_TRUNC
        if needs_content and key not in self._opened and self._is_watched(pid):
            self._opened.add(key)

    def paths(self) -> list[bytes]:
        """Without the temporary files, which have gone again."""
        return sorted(
            self._volumes.path(volume, place)
            for volume, place in self._opened
            if self._volumes.get(volume).tree.entry(place)
        )
