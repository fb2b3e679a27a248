"""A disk in memory that can fill up, rot and lose power, with the real SQLite running on it.

It promises only what POSIX does: syncing a file does not make its name durable, and unsynced writes
reach the platter in any combination, whole or torn.
"""

import asyncio
import errno
import itertools
import os
import posixpath
import random
import weakref

import apsw

from cluster.host import Host
from cluster.host.disk import configured

SECTOR_BYTES = 512
START_NS = 1_800_000_000 * 10**9

# Drawn once per file. Even odds alone would hardly ever keep a whole commit, or lose everything.
SURVIVAL_ODDS = (0.0, 0.5, 0.9, 1.0)


def _error(code, name=None):
    return OSError(code, os.strerror(code), name)


def _apply(content, offset, data):
    """A write, or a truncation if `data` is None."""
    if offset > len(content):
        content.extend(bytes(offset - len(content)))
    if data is None:
        del content[offset:]
    else:
        content[offset : offset + len(data)] = data


class _Inode:
    def __init__(self, content=b""):
        self.content = bytearray(content)
        self.durable = bytearray(content)
        self.unsynced = []
        self.locker = None

    def change(self, offset, data):
        _apply(self.content, offset, data)
        self.unsynced.append((offset, data))

    def sync(self):
        for offset, data in self.unsynced:
            _apply(self.durable, offset, data)
        self.unsynced.clear()

    def after_kill(self):
        inode = _Inode()
        inode.content[:], inode.durable[:] = self.content, self.durable
        inode.unsynced = list(self.unsynced)
        return inode

    def after_power_cut(self, rng):
        content = bytearray(self.durable)
        odds = rng.choice(SURVIVAL_ODDS) if self.unsynced else 1
        for offset, data in self.unsynced:
            if rng.random() < odds:
                _apply(content, offset, data)
            elif data and odds and rng.random() < 0.25:
                _apply(content, offset, data[: rng.randrange(0, len(data), SECTOR_BYTES)])
        if len(content) < len(self.content) and rng.random() < 0.25:
            _apply(content, len(self.content), None)  # the length got there, the bytes did not
        return _Inode(content)


class SimFile:
    def __init__(self, disk, inode):
        self._disk = disk
        self._open_inode = inode

    @property
    def _inode(self):
        if self._open_inode is None:
            raise _error(errno.EBADF)
        return self._open_inode

    def read(self, offset, size):
        return bytes(self._inode.content[offset : offset + size])

    def write(self, offset, data):
        inode = self._inode
        fitting = len(data)
        if self._disk.capacity_bytes is not None and offset + fitting > len(inode.content):
            fitting = min(fitting, len(inode.content) + self._disk.space()[1] - offset)
        if fitting > 0:
            inode.change(offset, bytes(data[:fitting]))
        if data and fitting < len(data):
            raise _error(errno.ENOSPC)

    def truncate(self, size):
        self._inode.change(size, None)

    def size(self):
        return len(self._inode.content)

    def sync(self):
        self._inode.sync()

    def close(self):
        self._open_inode = None


class SimDisk:
    """A `cluster.host.Disk`. Set `capacity_bytes` to make it fill up; None is a terabyte."""

    def __init__(self, rng: random.Random, capacity_bytes: int | None = None):
        self.capacity_bytes = capacity_bytes
        self.latency_s = 0.0
        """Work that is handed to a thread, such as a sync, takes up to this long."""
        self._rng = rng
        self._names = {}
        self._durable_names = {}
        self._unsynced_names = []  # each an atomic change: {name: inode, or None if removed}

    def _inode(self, name):
        if name not in self._names:
            raise _error(errno.ENOENT, name)
        return self._names[name]

    def _change_names(self, change):
        _bind(self._names, change)
        self._unsynced_names.append(change)

    def open(self, name, create=False):
        if create and name not in self._names:
            self._change_names({name: _Inode()})
        return SimFile(self, self._inode(name))

    def remove(self, name):
        if name in self._names:
            self._change_names({name: None})

    def rename(self, old, new):
        self._change_names({old: None, new: self._inode(old)})

    def exists(self, name):
        return name in self._names or any(known.startswith(f"{name}/") for known in self._names)

    def list(self, folder):
        prefix = f"{_folder(folder)}/".lstrip("/")
        inside = (name[len(prefix) :] for name in self._names if name.startswith(prefix))
        return sorted({name.partition("/")[0] for name in inside})

    def sync_folder(self, folder):
        folder = _folder(folder)
        remaining = []
        for change in self._unsynced_names:
            if any(posixpath.dirname(name) == folder for name in change):
                _bind(self._durable_names, change)
                for earlier, name in itertools.product(remaining, change):
                    earlier.pop(name, None)
            else:
                remaining.append(change)
        self._unsynced_names = remaining

    def used_bytes(self):
        return sum(len(inode.content) for inode in self._names.values())

    def space(self):
        total = 1 << 40 if self.capacity_bytes is None else self.capacity_bytes
        return total, max(0, total - self.used_bytes())

    def database(self, name):
        number = next(_numbers)
        _disks[number] = self
        connection = configured(apsw.Connection(f"/{number}/{name}", vfs=_Vfs.NAME))
        connection.pragma("temp_store", "memory")
        self.sync_folder(posixpath.dirname(name))
        return connection

    def sync_database(self, name):
        if wal := self._names.get(f"{name}-wal"):
            wal.sync()

    def crash(self, power_cut: bool) -> "SimDisk":
        """The disk as the next process finds it.

        This object, its files and its databases are cut off from that one: whatever the dead
        process still does with them while it is torn down succeeds, and reaches nobody.
        """
        if not power_cut:
            return self._after_kill()
        names = dict(self._durable_names)
        odds = self._rng.choice(SURVIVAL_ODDS)
        for change in self._unsynced_names:
            if self._rng.random() < odds:
                _bind(names, change)
        return self._holding({name: old.after_power_cut(self._rng) for name, old in names.items()})

    def _after_kill(self):
        """Nothing is lost yet, but what was not synced is still at the mercy of a power cut."""
        copies = {None: None}

        def copied(names):
            for inode in names.values():
                if inode not in copies:
                    copies[inode] = inode.after_kill()
            return {name: copies[inode] for name, inode in names.items()}

        disk = SimDisk(self._rng, self.capacity_bytes)
        disk.latency_s = self.latency_s
        disk._names = copied(self._names)
        disk._durable_names = copied(self._durable_names)
        disk._unsynced_names = [copied(change) for change in self._unsynced_names]
        return disk

    def clone(self) -> "SimDisk":
        """A durable copy of the folder as it is now."""
        return self._holding({name: _Inode(old.content) for name, old in self._names.items()})

    def _holding(self, names):
        disk = SimDisk(self._rng, self.capacity_bytes)
        disk.latency_s = self.latency_s
        disk._names, disk._durable_names = names, dict(names)
        return disk

    def corrupt(self, name, offset):
        """Inverts one byte, for good."""
        inode = self._inode(name)
        inode.change(offset, bytes([inode.content[offset] ^ 0xFF]))
        inode.sync()


def _folder(name):
    return "" if name == "." else name.rstrip("/")


def _bind(names, change):
    for name, inode in change.items():
        if inode is None:
            names.pop(name, None)
        else:
            names[name] = inode


class _Vfs(apsw.VFS):
    """Serves every simulated disk: a path is /NUMBER/NAME."""

    NAME = "simulated"

    def __init__(self):
        super().__init__(self.NAME, base="")

    def _locate(self, path):
        _, number, name = path.split("/", 2)
        # The collector may close a forgotten connection after its disk has gone.
        return _disks.get(int(number)) or SimDisk(random.Random(0)), name

    def xFullPathname(self, name):
        return name

    def xAccess(self, pathname, flags):
        disk, name = self._locate(pathname)
        return name in disk._names

    def xDelete(self, filename, syncdir):
        disk, name = self._locate(filename)
        disk.remove(name)
        if syncdir:
            disk.sync_folder(posixpath.dirname(name))

    def xOpen(self, name, flags):
        flags[1] = flags[0]
        if name is None:
            return _VfsFile(SimDisk(random.Random(0)), "temporary")
        disk, name = self._locate(name if isinstance(name, str) else name.filename())
        return (_MainFile if flags[0] & apsw.SQLITE_OPEN_MAIN_DB else _VfsFile)(disk, name)


class _VfsFile:
    def __init__(self, disk, name):
        self._disk = disk
        self._new_in = None if name in disk._names else posixpath.dirname(name)
        self._file = disk.open(name, create=True)
        self._inode = disk._inode(name)
        self.xTruncate = self._file.truncate
        self.xFileSize = self._file.size

    def xRead(self, amount, offset):
        return self._file.read(offset, amount)

    def xWrite(self, data, offset):
        try:
            self._file.write(offset, data)
        except OSError:
            raise apsw.FullError("database or disk is full") from None

    def xSync(self, flags):
        self._inode.sync()
        if self._new_in is not None:  # as SQLite's own VFS does for a new journal
            self._disk.sync_folder(self._new_in)
            self._new_in = None

    def xLock(self, level):
        if self._inode.locker not in (None, self):
            raise apsw.BusyError("database is locked")
        self._inode.locker = self

    def xUnlock(self, level):
        if level == apsw.SQLITE_LOCK_NONE and self._inode.locker is self:
            self._inode.locker = None

    def xClose(self):
        self.xUnlock(apsw.SQLITE_LOCK_NONE)

    def xCheckReservedLock(self):
        return False

    def xFileControl(self, op, pointer):
        return False

    def xSectorSize(self):
        return SECTOR_BYTES

    def xDeviceCharacteristics(self):
        return apsw.SQLITE_IOCAP_POWERSAFE_OVERWRITE


class _MainFile(_VfsFile):
    """Checkpoints may overdraw the capacity.

    SQLite ignores one that fails, but apsw would raise our exception from a commit that succeeded.
    """

    def xWrite(self, data, offset):
        self._inode.change(offset, bytes(data))


_numbers = itertools.count()
_disks = weakref.WeakValueDictionary()
_vfs = _Vfs()


def sim_host(disk: SimDisk, rng: random.Random, skew_ns: int = 0) -> Host:
    """A host whose wall clock follows the running loop's, and which has no threads."""

    def now_ns():
        try:
            elapsed_s = asyncio.get_running_loop().time()
        except RuntimeError:
            elapsed_s = 0
        return START_NS + skew_ns + round(elapsed_s * 1e9)

    async def offload(call):
        # Other tasks run meanwhile, as they would beside a thread.
        await asyncio.sleep(disk.latency_s and disk.latency_s * rng.random())
        return call()

    return Host(disk, rng, now_ns, offload)
