"""What users do. A feature joins the simulation by adding a function to `OPERATIONS`.

Each takes a `Turn`. It may fail as a program's calls would, with an `OSError`.
"""

import os
import stat
from contextlib import asynccontextmanager, suppress

from cluster.volume.objects import Kind
from tests.simulation.ledger import COMMON
from venus_agent.errors import CommandError
from venus_agent.hoard.entries import MAX_PRIORITY, HoardEntry, Scope
from venus_agent.remote.preferences import Mode
from venus_agent.repair.settle import BOTH, MERGE, settle, settle_with
from venus_agent.repair.sides import sides_of
from venus_agent.sending import send_subtree
from venus_agent.vfs import RENAME_EXCHANGE, RENAME_NOREPLACE

OPERATIONS = {}
"""Each by name, with its weight."""

_FILES = "abcd"
_DIRECTORIES = "xy"
_MAX_DEPTH = 3
_LARGE_BYTES = 70_000, 300_000


def operation(weight):
    def register(function):
        OPERATIONS[function.__name__] = function, weight
        return function

    return register


class Turn:
    """One operation's laptop and its random choices, which depend on no other operation's."""

    def __init__(self, laptop, rng, number, plan, note):
        self.laptop = laptop
        self.rng = rng
        self.note = note
        self._number = number
        self._plan = plan

    def stamp(self):
        """Bytes that no other operation writes."""
        return b"#%d|" % self._number

    def content(self):
        rng = self.rng
        is_large = rng.random() < self._plan.large_share
        size = rng.randint(*_LARGE_BYTES) if is_large else rng.choice([0, 0, 40, 3000])
        return self.stamp() + rng.randbytes(size)

    async def directory(self):
        path = ""
        for _ in range(_MAX_DEPTH):
            if self.rng.random() < 0.45 or not (found := await self._inside(path, stat.S_ISDIR)):
                break
            path = self.rng.choice(found)
        return path

    async def name(self, names=_FILES):
        """It may or may not exist, and now and then is one that the other kind uses."""
        names = _FILES + _DIRECTORIES if self.rng.random() < 0.1 else names
        name = self.rng.choice(names[: self._plan.names])
        return self.note(f"{await self.directory()}/{name}")

    async def existing(self, is_wanted=stat.S_ISREG):
        found = await self._inside(await self.directory(), is_wanted)
        found = found or await self._inside("", is_wanted)
        if not found:
            raise FileNotFoundError(2, "nothing of the kind")
        return self.note(self.rng.choice(found))

    async def file(self):
        """Mostly one that exists."""
        with suppress(FileNotFoundError):
            if self.rng.random() < 0.6:
                return await self.existing()
        return await self.name()

    @asynccontextmanager
    async def opened(self, path, flags):
        file = await self.laptop.open(path, flags)
        try:
            yield file
        finally:
            await file.close()

    async def save(self, path):
        await self.laptop.write(path, self.content(), fsync=self.rng.random() < 0.3)

    async def _inside(self, path, is_wanted):
        paths = [f"{path}/{name}" for name in await self.laptop.listdir(path)]
        return [each for each in paths if is_wanted((await self.laptop.stat(each)).mode)]


@operation(8)
async def save_in_place(turn):
    await turn.save(await turn.file())


@operation(4)
async def save_by_rename(turn):
    path = await turn.file()
    temporary = path + turn.rng.choice([".lock", f".{turn.laptop.name}"])
    await turn.save(temporary)
    await turn.laptop.rename(temporary, path)


@operation(3)
async def save_with_backup(turn):
    path = await turn.existing()
    await turn.laptop.rename(path, f"{path}~")
    await turn.save(path)
    if turn.rng.random() < 0.7:
        await turn.laptop.unlink(f"{path}~")


@operation(2)
async def save_after_removal(turn):
    path = await turn.existing()
    await turn.laptop.unlink(path)
    await turn.save(path)


@operation(1)
async def save_common_bytes(turn):
    await turn.laptop.write(await turn.file(), turn.rng.choice([COMMON, b""]))


@operation(4)
async def edit(turn):
    async with turn.opened(await turn.existing(), os.O_RDWR) as file:
        await _scribble(turn, file)


@operation(3)
async def hold(turn):
    flags = turn.rng.choice([os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_CREAT])
    turn.note(flags)
    turn.laptop.held.append((await turn.laptop.open(await turn.file(), flags), flags))
    if turn.rng.random() < 0.5:
        await _use(turn, *turn.laptop.held[-1])


@operation(3)
async def use_held(turn):
    if turn.laptop.held:
        await _use(turn, *turn.rng.choice(turn.laptop.held))


@operation(3)
async def close_held(turn):
    if held := turn.laptop.held:
        await held.pop(turn.rng.randrange(len(held)))[0].close()


@operation(5)
async def read(turn):
    await turn.laptop.read(await turn.existing())


@operation(2)
async def read_all(turn):
    await turn.laptop.tree()


@operation(1)
async def read_archives(turn):
    await turn.laptop.tree(turn.rng.choice([".codetta/conflicts", ".codetta/snapshots"]))


@operation(4)
async def mkdir(turn):
    await turn.laptop.mkdir(await turn.name(_DIRECTORIES))


@operation(3)
async def unlink(turn):
    await turn.laptop.unlink(await turn.existing(lambda mode: not stat.S_ISDIR(mode)))


@operation(2)
async def remove_tree(turn):
    await turn.laptop.remove_tree(await turn.existing(stat.S_ISDIR))


@operation(4)
async def move_file(turn):
    flags = turn.rng.choice([0, 0, 0, RENAME_NOREPLACE])
    await turn.laptop.rename(await turn.existing(), await turn.name(), flags)


@operation(3)
async def move_directory(turn):
    await turn.laptop.rename(await turn.existing(stat.S_ISDIR), await turn.name(_DIRECTORIES))


@operation(1)
async def exchange(turn):
    await turn.laptop.rename(await turn.existing(bool), await turn.existing(bool), RENAME_EXCHANGE)


@operation(2)
async def link(turn):
    await turn.laptop.link(await turn.existing(), await turn.name())


@operation(1)
async def symlink(turn):
    await turn.laptop.symlink(turn.rng.choice(_FILES), await turn.name())


@operation(2)
async def set_attributes(turn):
    changes = turn.rng.choice([{"mode": turn.rng.choice([0o700, 0o755])}, {"mtime_ns": 7}])
    await turn.laptop.change(await turn.existing(lambda mode: not stat.S_ISLNK(mode)), **changes)


@operation(1)
async def set_xattr(turn):
    await turn.laptop.setxattr(await turn.existing(), b"user.tag", turn.stamp())


@operation(1)
async def sync(turn):
    await turn.laptop.venus.sync()


@operation(4)
async def repair(turn):
    laptop = turn.laptop
    every = [(v, c) for v in laptop.venus.volumes for c in v.local.conflicts.all()]
    if not every:
        return
    volume, conflict = turn.rng.choice(every)
    keep = turn.note(turn.rng.choice(["mine", "theirs", BOTH, MERGE]))
    turn.note(conflict.path)
    try:
        sides, data = sides_of(volume, conflict), turn.content()
        if keep == MERGE:
            merged = laptop.ledger.written(data)
            settled = await settle_with(laptop.venus.host, volume, sides, data)
            laptop.promises.made([merged])
        else:
            settled = await settle(laptop.venus.host, volume, conflict, keep)
    except CommandError as refusal:
        turn.note(refusal)
        return
    for obj in sides.versions:
        if obj.kind is Kind.FILE:
            version = laptop.ledger.named(obj.content)
            version.is_dropped |= keep != BOTH and obj.content != settled.kept.content
            version.may_return = True


@operation(1)
async def hoard(turn):
    path = os.fsencode(turn.note(await turn.directory()).lstrip("/"))
    turn.laptop.venus.hoard.put(HoardEntry(path, 10, Scope.ALL_DESCENDANTS), None)
    turn.laptop.venus.walker.worker.wake()


@operation(1)
async def evict(turn):
    await turn.laptop.venus.cache.room.evict_below(MAX_PRIORITY + 1)


@operation(1)
async def drop_kernel_caches(turn):
    kernel = turn.laptop.kernel
    for remembered in (kernel.names, kernel.attributes, kernel.listings):
        remembered.clear()
    kernel.fs.forget_all()


async def _use(turn, file, flags):
    await file.read()
    if flags != os.O_RDONLY:
        await _scribble(turn, file)


async def _scribble(turn, file):
    rng, size = turn.rng, (await file.stat()).size
    await file.write(turn.stamp(), 0)
    if rng.random() < 0.5:
        await file.write(turn.stamp() * 3, rng.randint(size // 2, size + 9) + 8)
    elif rng.random() < 0.3:
        await file.change(size=rng.randint(8, size + 5000))
    if rng.random() < 0.3:
        await file.fsync()


@operation(2)
async def set_mode(turn):
    venus, rng = turn.laptop.venus, turn.rng
    volume = rng.choice([None, *(volume.id for volume in venus.volumes)])
    venus.servers.preferences.set_mode(turn.note(rng.choice([*Mode, Mode.WEAK])), volume)
    venus.servers.preferences.set_aging(rng.choice([0, 0.3, 5]))


@operation(1)
async def sync_path(turn):
    with suppress(CommandError):
        await send_subtree(turn.laptop.venus, os.fsencode(turn.note(await turn.directory())))
