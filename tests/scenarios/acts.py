"""What the scenarios have in common: editors, and work done apart."""

import asyncio

from tests.cluster.server.rig import until
from tests.simulation.checks import stale_rows
from tests.simulation.laptop import sync


async def in_place(laptop, path, data):
    await laptop.write(path, data)


async def renamed_over(laptop, path, data):
    await laptop.write(f"{path}.tmp", data)
    await laptop.rename(f"{path}.tmp", path)


async def renamed_aside(laptop, path, data):
    await laptop.rename(path, f"{path}~")
    await laptop.write(path, data)
    await laptop.unlink(f"{path}~")


EDITORS = [in_place, renamed_over, renamed_aside]


async def share(tree, writer, *readers):
    """Makes a tree, as `Kernel.tree` gives them, and caches it on every laptop."""
    for path, data in tree.items():
        await (writer.mkdir(path) if data is None else writer.write(path, data))
    await sync(writer, *readers)
    for reader in readers:
        assert await reader.tree() == tree


async def come_to_rest(rig, *laptops):
    """Heals the network and waits, with no command given, until all have everybody's work."""

    def state():
        return rig.members[0].replica.state

    def is_at_rest():
        return rig.has_converged() and all(
            not len(each.root.local.log)
            and each.root.local.doubts.is_empty()
            and not any(stale_rows(each.root.local, state(), each.identity.name))
            for each in laptops
        )

    rig.topology.heal()
    await until(is_at_rest)
    await asyncio.sleep(0.1)
    await rig.converge()


async def meet_offline(rig, first, second):
    """Each is a laptop and what it does. Both work offline, and `first` returns first."""
    for laptop, work in (first, second):
        laptop.set_link("down")
        await work(laptop)
    for laptop, _ in (first, second):
        laptop.set_link("up")
        await laptop.sync()
    await come_to_rest(rig, first[0], second[0])


async def meet_partitioned(rig, first, second):
    """Each works with a server of its own. That of `first` comes first in the log."""
    rig.partition([first[0], rig.servers[0]], [second[0], rig.servers[1]])
    await (await rig.control(rig.servers[1])).offer(clock=1000)
    for laptop, work in (first, second):
        await laptop.sync()
        await work(laptop)
        await laptop.sync()
    assert rig.servers[0].replica.header.digest != rig.servers[1].replica.header.digest
    await come_to_rest(rig, first[0], second[0])


async def versions(laptop):
    """The bytes of the only conflict's versions, by file name."""
    (folder,) = await laptop.listdir(".codetta/conflicts")
    found = await laptop.tree(f".codetta/conflicts/{folder}")
    return {path.rpartition("/")[2]: data for path, data in found.items()}


def records(laptop):
    return list(laptop.root.local.log.records())


def batches_sent(laptop):
    """A list that grows by each batch that the laptop sends from now on."""
    sent = []
    laptop.root.reintegrator.on_sent.append(sent.append)
    return sent
