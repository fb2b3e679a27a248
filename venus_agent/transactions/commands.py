"""Puts transactions to work in a running Venus: the commands, and resolutions as processes."""

import asyncio
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from msgspec import msgpack
from msgspec.structs import replace

from venus_agent.control.messages import transactions as messages
from venus_agent.control.messages.transactions import (
    Details,
    Invocation,
    Launch,
    Repair,
    Resolution,
    State,
    Summary,
)
from venus_agent.control.server import ControlServer, Note
from venus_agent.errors import CommandError
from venus_agent.status import iso_time
from venus_agent.transactions import launch
from venus_agent.transactions.manager import Execute
from venus_agent.transactions.model import Transaction
from venus_agent.transactions.mounts import Mounts
from venus_agent.transactions.versions import has_changed
from venus_agent.transactions.workspace import Workspace
from venus_agent.venus import Venus

LOG_NAME = "transactions.log"
_MAX_LOG_BYTES = 10 * 1024 * 1024
_INVALIDATED = (State.TO_BE_RESOLVED, State.RESOLVING, State.TO_BE_REPAIRED, State.REPAIRING)


@contextmanager
def serving_transactions(
    venus: Venus, state: Path, folder: Path, control: ControlServer
) -> Iterator[None]:
    with closing(Mounts(state, folder, venus.tasks)) as mounts:
        _Commands(venus, state, os.fsencode(folder), mounts, control)
        yield


class _Commands:
    def __init__(
        self, venus: Venus, state: Path, mount: bytes, mounts: Mounts, control: ControlServer
    ) -> None:
        self._venus = venus
        self._transactions = venus.transactions
        self._state = state
        self._mount = mount
        self._mounts = mounts
        venus.transactions.execute = self._execute_unattended
        control.add(messages.RUN, self._run)
        control.add(messages.REPAIR, self._repair)
        control.add(messages.ABORT, self._abort)
        control.add(messages.LIST, self._list)
        control.add(messages.SHOW, self._show)

    async def _run(self, invocation: Invocation, note: Note) -> Summary:
        transaction = await self._transactions.run(invocation, self._attended(invocation, note))
        await self._venus.kernel.settle()
        return _summary(transaction)

    async def _repair(self, request: Repair, note: Note) -> Summary:
        execute = self._attended(request.invocation, note)
        transaction = await self._transactions.repair(request.id, execute)
        await self._venus.kernel.settle()
        return _summary(transaction)

    async def _abort(self, id: int, note: Note) -> Summary:
        return _summary(await self._transactions.abort(id))

    async def _list(self, _: None, note: Note) -> list[Summary]:
        return list(map(_summary, self._transactions.all()))

    async def _show(self, id: int, note: Note) -> Details:
        transaction, volumes = self._transactions.get(id), self._venus.volumes
        inputs, outputs = transaction.inputs, transaction.outputs
        compared = inputs if transaction.state in _INVALIDATED else ()
        return Details(
            id,
            transaction.state,
            list(transaction.invocation.command),
            transaction.invocation.directory,
            self._mount,
            transaction.reason,
            list(transaction.stale),
            sorted({each.path for each in inputs}),
            sorted({e.path for e in compared if has_changed(e, volumes.get(e.volume).tree)}),
            sorted(each.path for each in outputs),
            [(each.moved_from, each.path) for each in outputs if each.moved_from],
        )

    def _attended(self, invocation: Invocation, note: Note) -> Execute:
        return lambda workspace: self._mounts.serve(
            workspace, lambda ticket: note(self._launch(workspace, ticket, invocation))
        )

    async def _execute_unattended(self, workspace: Workspace) -> int:
        invocation = workspace.transaction.invocation
        if invocation.on_conflict is Resolution.RESOLVER:
            invocation = replace(invocation, command=(invocation.resolver,), redirections=())
        process = await self._start_launcher(workspace.transaction.id)

        async def give(ticket: bytes) -> None:
            assert process.stdin
            process.stdin.write(msgpack.encode(self._launch(workspace, ticket, invocation)))
            process.stdin.close()

        try:
            return await self._mounts.serve(workspace, give)
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            await process.wait()

    async def _start_launcher(self, id: int) -> asyncio.subprocess.Process:
        path = self._state / LOG_NAME
        is_long = path.exists() and path.stat().st_size > _MAX_LOG_BYTES
        with path.open("wb" if is_long else "ab", buffering=0) as log:
            log.write(f"--- resolving transaction {id}\n".encode())
            try:
                return await asyncio.create_subprocess_exec(
                    *(sys.executable, "-m", launch.__name__, self._state.absolute()),
                    stdin=asyncio.subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            except OSError as failure:
                raise CommandError(f"its resolution could not start: {failure.strerror}") from None

    def _launch(self, workspace: Workspace, ticket: bytes, invocation: Invocation) -> Launch:
        transaction, is_shared = workspace.transaction, self._venus.settings.owner is None
        is_rerun = transaction.state is State.RUNNING and transaction.runs > 0
        return Launch(transaction.id, ticket, self._mount, is_shared, invocation, is_rerun)


def _summary(transaction: Transaction) -> Summary:
    invocation = transaction.invocation
    return Summary(
        transaction.id,
        transaction.state,
        list(invocation.command),
        invocation.directory,
        invocation.on_conflict,
        iso_time(transaction.time_ns),
        transaction.runs,
        transaction.reason,
    )
