"""Faults that the simulator found in transactions."""

from tests.cluster.server.rig import simulated
from tests.simulation.laptop import laptops, sync
from tests.venus_agent.transactions.work import run, states


@simulated
async def test_a_file_that_comes_back_takes_no_version_from_an_aborted_transaction(rig):
    a, b = await laptops(rig, 2)
    await a.write("f", b"first")
    await a.write("input", b"first")
    await sync(a, b)

    async def overtaken(fs):
        await fs.write("f", await fs.read("input") + b" draft")
        await a.write("input", b"second")

    async def remover(fs):
        await fs.unlink("f")

    await run(a, overtaken, "abort")
    await sync(a, b)
    a.set_link("down")
    await run(a, remover)
    await b.write("f", b"theirs")
    await b.sync()
    a.set_link("up")
    await a.sync()
    assert states(a) == ["aborted", "to-be-repaired"]
    assert await a.read("f") == b"theirs"
