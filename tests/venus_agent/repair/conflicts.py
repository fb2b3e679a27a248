"""Making conflicts between simulated laptops, and settling them as the commands do."""

import asyncio
import os

from tests.simulation.laptop import sync
from venus_agent.errors import CommandError
from venus_agent.repair.survey import conflicts_within, settle_all

BASE = b"one\ntwo\nthree\n"
FIRST = b"ONE\ntwo\nthree\n"
SECOND = b"one\ntwo\nTHREE\n"
MERGED = b"ONE\ntwo\nTHREE\n"


async def in_place(laptop, path, data):
    await laptop.write(path, data)


async def by_rename(laptop, path, data):
    await laptop.write("saving", data)
    await laptop.rename("saving", path)


async def go_offline(*machines):
    for laptop in machines:
        laptop.set_link("down")
    await asyncio.sleep(1)


async def come_back(*machines):
    for laptop in machines:
        laptop.set_link("up")
    await sync(*machines)


async def clash(a, b, *paths, first=FIRST, second=SECOND, save=in_place):
    """Both edit each file, and the change of `b` comes second."""
    for path in paths:
        await a.write(path, BASE)
    await sync(a, b)
    for path in paths:
        await b.read(path)
    await go_offline(b)
    for path in paths:
        await save(a, path, first)
        await save(b, path, second)
    await a.sync()
    await come_back(b, a)


async def repair(laptop, path, keep):
    """Gives the complaint about each conflict that is left."""
    found = conflicts_within(laptop.venus, os.fsencode(path))
    assert found
    results = [result async for _, result in settle_all(laptop.venus, found, keep)]
    return [str(result) for result in results if isinstance(result, CommandError)]


async def agree(machines, expected):
    await come_back(*machines)
    for laptop in machines:
        assert laptop.conflicts == []
        assert await laptop.tree() == expected
