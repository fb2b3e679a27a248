"""Stands between the kernel and Venus: tells the ledger what programs did, and checks each read."""

import asyncio
import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from cluster.volume.objects import Kind, Place
from tests.simulation.ledger import Version, Violation, label
from venus_agent.vfs import RENAME_EXCHANGE, ROOT_NODE, Wait

POWER_CUT_COSTS_S = 5.0
_MAX_WAITS_AT_ONCE = 2000


class Promises:
    """One laptop's promises that a power cut may still take back."""

    def __init__(self, name):
        self.name = name
        self._recent = []

    def made(self, kept=(), ended=(), passed=()):
        """Programs were told that `kept` replace `ended`. Files were `passed` for a moment."""
        for version in kept:
            version.is_promised = True
            version.is_dropped |= version.is_anonymous
        for version in ended:
            version.ended_by.add(self.name)
        self._recent.append((_now_s(), kept, ended, passed))

    def secure(self, before_s=float("inf")):
        self._recent = [each for each in self._recent if each[0] >= before_s]

    def secure_only(self, version):
        self._recent = [each for each in self._recent if version not in each[1]]

    def restart_clock(self):
        """Only a Venus that runs, and has room, can sync."""
        self._recent = [(_now_s(), *each[1:]) for each in self._recent]

    def take_back(self):
        for _, kept, ended, passed in self._recent:
            for version in kept:
                version.is_promised = False
            for version in ended:
                version.ended_by.discard(self.name)
            _may_be_last(passed)
        self._recent = []


@dataclass
class _Opening:
    """All the descriptors of one node."""

    version: Version
    handles: int = 0
    earlier: list[Version] = field(default_factory=list)
    """Its states since it was last closed."""
    has_name: bool = False
    """It was written while it had a name, and no program here has removed it since."""


class Witness:
    """A `vfs.FileSystem`. What a name "shows" is what opening and reading it would give."""

    def __init__(self, fs, ledger, promises):
        self._fs = fs
        self._ledger = ledger
        self._promises = promises
        self._openings = {}
        self._handles = {}
        self._lookups = Counter()
        self._waits = Counter()
        self._vacated = {}

    def __getattr__(self, name):
        return getattr(self._fs, name)

    def may_be_copied(self):
        """Another Venus may take up the files that are open, as they are."""
        for opening in self._openings.values():
            _may_be_last([*opening.earlier, opening.version] if opening.earlier else [])

    def die(self):
        """Nothing that follows counts."""
        self.may_be_copied()
        for opening in self._openings.values():
            opening.has_name = False

    def forget_all(self):
        for node in [node for node in self._lookups if node not in self._openings]:
            if node != ROOT_NODE:
                self._fs.forget(node, self._lookups.pop(node))

    def lookup(self, parent, name):
        return self._count(self._call(self._fs.lookup, parent, name))

    def make(self, *args):
        return self._count(self._call(self._fs.make, *args))

    def create(self, parent, name, *args):
        entry, opened = self._call(self._fs.create, parent, name, *args)
        self._occupy(parent, name, entry.node)
        self._attach(entry.node, opened.handle, Version(b""), writes=True)
        return self._count(entry), opened

    def open(self, node, flags, caller):
        shown = self._shown(node)
        opened = self._call(self._fs.open, node, flags, caller)
        self._attach(node, opened.handle, shown, flags & os.O_ACCMODE != os.O_RDONLY)
        if flags & os.O_TRUNC:
            self._change(node, b"")
        return opened

    def read(self, handle, offset, size):
        data = self._call(self._fs.read, handle, offset, size)
        node = self._handles[handle][0]
        version = self._openings[node].version
        if data != version.data[offset : offset + size]:
            raise Violation(f"wrong bytes: read {label(data)} at {offset} of {version}")
        if self._fs.getattr(node).size != len(version.data):
            raise Violation(f"wrong size: {self._fs.getattr(node).size} for {version}")
        return data

    def write(self, handle, offset, data):
        self._call(self._fs.write, handle, offset, data)
        node = self._handles[handle][0]
        old = self._openings[node].version.data
        self._change(node, old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :])

    def setattr(self, node, changes, handle):
        attributes = self._call(self._fs.setattr, node, changes, handle)
        if changes.size is not None:
            old = self._openings[node].version.data
            self._change(node, old[: changes.size].ljust(changes.size, b"\0"))
        return attributes

    def flush(self, handle):
        node, writes = self._handles[handle]
        try:
            self._call(self._fs.flush, handle)
        except OSError:
            _may_be_last([self._openings[node].version])
            raise
        if writes:
            self._promise(self._openings[node])

    def fsync(self, handle):
        opening = self._openings[self._handles[handle][0]]
        self._call(self._fs.fsync, handle)
        self._promise(opening)
        if opening.has_name:
            self._promises.secure_only(opening.version)

    def release(self, handle):
        node, _ = self._handles.pop(handle)
        self._fs.release(handle)
        self._openings[node].handles -= 1
        if not self._openings[node].handles:
            del self._openings[node]

    def link(self, node, parent, name):
        shown = self._shown(node)
        entry = self._call(self._fs.link, node, parent, name)
        self._ledger.linked_files.add(self._fs.node(node).fid)
        if shown:
            shown.may_return = True
        return self._count(entry)

    def unlink(self, parent, name):
        removed = self._at(parent, name)
        self._call(self._fs.unlink, parent, name)
        self._vacate(parent, name, removed[0])
        self._drop(*removed)

    def rename(self, parent, name, new_parent, new_name, flags):
        source, target = self._at(parent, name), self._at(new_parent, new_name)
        origin = Place(self._fs.node(parent).fid, name)
        self._call(self._fs.rename, parent, name, new_parent, new_name, flags)
        moves = [(source, parent, name), (target, new_parent, new_name)]
        for (node, version), directory, old_name in moves[: 2 if flags == RENAME_EXCHANGE else 1]:
            if version:
                version.moved_by.add(self._promises.name)
                left = Place(self._fs.node(directory).fid, old_name)
                self._ledger.movers[self._fs.node(node).fid, left].add(self._promises.name)
        if flags != RENAME_EXCHANGE and source[0] != target[0]:
            if source[1] and target[1]:
                target[1].displacers.append((source[1], self._fs.node(source[0]).fid, origin))
            self._vacate(parent, name, source[0])
            self._vacate(new_parent, new_name, target[0])
            self._occupy(new_parent, new_name, source[0])
            self._drop(*target)

    def _vacate(self, parent, name, node):
        if node:
            self._vacated[self._fs.node(parent).fid, name] = self._fs.node(node).fid

    def _occupy(self, parent, name, node):
        if node and (old := self._vacated.pop((self._fs.node(parent).fid, name), None)):
            self._ledger.saves.append((old, self._fs.node(node).fid))

    def _call(self, operation, *args):
        try:
            return operation(*args)
        except Wait:
            self._waits = Counter({_now_s(): self._waits[_now_s()] + 1})
            if self._waits[_now_s()] > _MAX_WAITS_AT_ONCE:
                raise Violation(f"hang: {operation.__name__} spins") from None
            raise

    def _count(self, entry):
        if entry:
            self._lookups[entry.node] += 1
        return entry

    def _attach(self, node, handle, shown, writes):
        self._openings.setdefault(node, _Opening(shown)).handles += 1
        self._handles[handle] = node, writes

    def _change(self, node, data):
        opening = self._openings[node]
        version = self._ledger.written(data)
        version.may_return |= opening.version.may_return
        version.file, version.place = self._fs.node(node).fid, self._fs.node(node).place
        opening.version.successors.append(version)
        is_linked = self._fs.getattr(node).nlink > 0
        opening.has_name = is_linked or (opening.has_name and bool(opening.earlier))
        opening.earlier.append(opening.version)
        opening.version = version

    def _promise(self, opening):
        if opening.earlier and opening.has_name:
            self._promises.made([opening.version], opening.earlier, opening.earlier[1:])
        elif opening.earlier:
            _may_be_last([opening.version])
        opening.earlier = []

    def _drop(self, node, version):
        if version is None:
            return
        version.is_dropped = True
        self._promises.made(ended=[version])
        if node in self._openings and not self._fs.getattr(node).nlink:
            self._openings[node].has_name = False

    def _at(self, parent, name):
        with suppress(Wait, OSError):
            if entry := self.lookup(parent, name):
                return entry.node, self._shown(entry.node)
        return None, None

    def _shown(self, id):
        if id in self._openings:
            return self._openings[id].version
        node = self._fs.node(id)
        if node.file and node.file.draft:
            return self._ledger.holding(node.file.draft.read(0, node.file.draft.size))
        obj = node.file.base if node.file else node.object()
        return self._ledger.named(obj.content) if obj.kind is Kind.FILE else None


def _may_be_last(versions):
    """An empty file cannot be told from others, so a save that may have ended so ends its line."""
    for version in versions:
        version.is_dropped |= version.is_anonymous


def _now_s():
    return asyncio.get_running_loop().time()
