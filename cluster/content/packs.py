"""Numbered append-only files, and how much of each is known to be on the platter."""

import errno
from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import closing, suppress

from cluster.host import Disk, File

_SUFFIX = ".pack"
_MAX_OPEN_FILES = 16


class Packs:
    """`sizes` has every pack's length, dead bytes included, and `total_bytes` their sum."""

    def __init__(self, disk: Disk, folder: str, pack_bytes: int) -> None:
        self._disk = disk
        self._folder = folder
        self._pack_bytes = pack_bytes
        self._open: OrderedDict[int, File] = OrderedDict()
        self._dirty: set[int] = set()
        self._synced: deque[dict[int, int]] = deque()  # filled by other threads
        self._sync_failure: OSError | None = None
        self.sizes: dict[int, int] = {}
        for name in disk.list(folder):
            if name.endswith(_SUFFIX) and (number := name.removesuffix(_SUFFIX)).isdecimal():
                self.sizes[int(number)] = self._file(int(number)).size()
        self.total_bytes = sum(self.sizes.values())
        self._active = max(self.sizes, default=1)
        self._named = 0  # the packs up to this one have durable names

    def _name(self, pack: int) -> str:
        return f"{self._folder}/{pack:08}{_SUFFIX}"

    def _file(self, pack: int, create: bool = False) -> File:
        if pack in self._open:
            self._open.move_to_end(pack)
        else:
            self._open[pack] = self._disk.open(self._name(pack), create)
            if len(self._open) > _MAX_OPEN_FILES:
                self._open.popitem(last=False)[1].close()
        return self._open[pack]

    def read(self, pack: int, offset: int, length: int) -> bytes:
        return self._file(pack).read(offset, length)

    def append(self, data: bytes | memoryview) -> tuple[int, int]:
        """Returns the pack and the offset at which `data` now lies."""
        if self.sizes.get(self._active, 0) >= self._pack_bytes:
            self._active += 1
        pack = self._active
        file = self._file(pack, create=True)
        offset = self.sizes.setdefault(pack, 0)
        try:
            file.write(offset, data)
        except OSError:
            file.truncate(offset)
            raise
        self.sizes[pack] += len(data)
        self.total_bytes += len(data)
        self._dirty.add(pack)
        return pack, offset

    def take_back(self, pack: int, offset: int) -> None:
        """Undoes the `append` that has just returned this place."""
        self._file(pack).truncate(offset)
        self.total_bytes -= self.sizes[pack] - offset
        self.sizes[pack] = offset

    def seal(self, pack: int) -> None:
        """Appends no more to this pack."""
        if pack == self._active:
            self._active += 1

    def remove(self, pack: int) -> int:
        """Returns the bytes freed."""
        self.seal(pack)
        if file := self._open.pop(pack, None):
            file.close()
        self._disk.remove(self._name(pack))
        self._dirty.discard(pack)
        self.total_bytes -= self.sizes[pack]
        return self.sizes.pop(pack)

    def distrust(self, pack: int) -> None:
        """Includes in the next sync a pack that an earlier process may have left unsynced."""
        self._dirty.add(pack)

    def unsynced(self) -> Callable[[], None]:
        """A function, for any thread, that makes all that has been appended so far durable."""
        sizes = {pack: self.sizes[pack] for pack in sorted(self._dirty)}
        has_new_names = max(sizes, default=0) > self._named

        def sync() -> None:
            # Linux reports a lost write once and then calls the page clean, so after an I/O error
            # a later fsync that succeeds would prove nothing.
            if self._sync_failure:
                raise self._sync_failure
            try:
                for pack in sizes:
                    self._sync_file(pack)
                if has_new_names:
                    self._disk.sync_folder(self._folder)
            except OSError as error:
                if error.errno == errno.EIO:
                    self._sync_failure = error
                raise
            self._synced.append(sizes)

        return sync

    def _sync_file(self, pack: int) -> None:
        # Opened afresh, because meanwhile the loop may close its own file, or remove the pack.
        with suppress(FileNotFoundError), closing(self._disk.open(self._name(pack))) as file:
            file.sync()

    def newly_durable(self) -> dict[int, int]:
        """The lengths made durable by the syncs that have finished since the last call."""
        durable: dict[int, int] = {}
        while self._synced:
            for pack, size in self._synced.popleft().items():
                self._named = max(self._named, pack)
                if pack in self.sizes:
                    durable[pack] = max(size, durable.get(pack, 0))
                    if size == self.sizes[pack]:
                        self._dirty.discard(pack)
        return durable

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()
