"""Transactions on virtual time. A program is an async function of a `Kernel`."""

from tests.simulation.kernel import Kernel
from venus_agent.control.messages.transactions import Invocation, Resolution


def executing(program):
    async def execute(workspace):
        kernel = Kernel()
        kernel.fs = workspace.serve(kernel)
        return await program(kernel) or 0

    return execute


async def run(laptop, program, on_conflict="manual", resolver=b""):
    invocation = Invocation(
        (program.__name__.encode(),),
        environment={b"SECRET": b"kept-on-the-laptop"},
        on_conflict=Resolution(on_conflict),
        resolver=resolver,
    )
    return await laptop.venus.transactions.run(invocation, executing(program))


def copying(source, target):
    async def copy(fs):
        await fs.write(target, await fs.read(source))

    return copy


def states(laptop):
    return [each.state for each in laptop.venus.transactions.all()]
