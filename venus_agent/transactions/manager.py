"""A transaction's life, without FUSE or processes.

running         ends, and the laptop has what it read       pending
pending         the servers have what it read               committed, resolved or repaired
pending         all that it made is removed or made anew    cancelled
either          its input has changed                       to-be-resolved, to-be-repaired
                                                            or aborted, as its owner chose
to-be-resolved  connected, and its predecessors are done    running (if attended), resolving
to-be-repaired  `venus txn repair`                          repairing, aborted
resolving,      succeeds                                    pending
repairing
any run         fails or is cut short                       to-be-repaired
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress

from msgspec.structs import replace

from cluster.commands import plural
from rpc2 import LinkDown, Refused
from venus_agent.control.messages.transactions import Invocation, Resolution, State
from venus_agent.errors import CommandError
from venus_agent.transactions.ledger import Ledger
from venus_agent.transactions.model import Core, Transaction
from venus_agent.transactions.outcomes import Outcomes
from venus_agent.transactions.propagator import Propagator
from venus_agent.transactions.schedule import Schedule
from venus_agent.transactions.workspace import Workspace

MIN_RESOLUTION_S = 60.0
_RESOLUTION_FACTOR = 4
_BACK_OFF_S = 0.05
_IN_A_RUN = (State.RUNNING, State.RESOLVING, State.REPAIRING)

Execute = Callable[[Workspace], Awaitable[int]]
"""Does a run's work and gives its exit status. It raises `CommandError` if it could not."""


class Transactions:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._ledger = ledger = Ledger(core.cache)
        self._schedule = schedule = Schedule(core.volumes, ledger)
        self._outcomes = Outcomes(core, ledger, schedule)
        self._propagator = Propagator(core, ledger, schedule, self._outcomes)
        self._execute: Execute | None = None
        self.all, self.get = ledger.all, ledger.get
        self.settle = self._propagator.settle

    @property
    def execute(self) -> Execute | None:
        """For the reruns and resolvers that no command attends. Until it is set, they wait."""
        return self._execute

    @execute.setter
    def execute(self, execute: Execute) -> None:
        self._execute = execute
        self._propagator.resolve = self._resolve
        self._propagator.worker.wake()

    @property
    def are_waiting(self) -> bool:
        return bool(self._ledger.having(State.PENDING, State.TO_BE_RESOLVED, State.RESOLVING))

    def start(self) -> None:
        """Before anything is sent, and before drafts are recovered."""
        self._schedule.set_gates()
        for transaction in self._ledger.having(*_IN_A_RUN):
            self._outcomes.cut_short(
                transaction.id, f"Venus stopped while it was {transaction.state}"
            )
        self._core.tasks.spawn(self._propagator.worker.run())

    async def run(self, invocation: Invocation, execute: Execute) -> Transaction:
        """Returns once it has committed, has failed, or must wait for the servers."""
        id = self._ledger.next_id()
        self._ledger.put(Transaction(id, invocation, self._core.host.now_ns()))
        self._propagator.attended.add(id)
        try:
            while True:
                await self._attempt(id, State.RUNNING, execute)
                await self._propagator.settle_one(id)
                transaction = self.get(id)
                if not _is_rerun_at_once(transaction):
                    break
                # Rivals that rerun in step would go on invalidating each other.
                window_s = (_BACK_OFF_S + min(transaction.elapsed_s, 1)) * min(transaction.runs, 4)
                await asyncio.sleep(self._core.host.rng.uniform(0, window_s))
        finally:
            self._propagator.attended.discard(id)
        await self._propagator.settle_one(id)
        return self.get(id)

    async def repair(self, id: int, execute: Execute) -> Transaction:
        """Commits what `execute` does on the global tree, if it gives 0."""
        transaction = self._idle(id)
        if transaction.state not in (State.TO_BE_REPAIRED, State.TO_BE_RESOLVED):
            raise CommandError(f"transaction {id} is {transaction.state}, and needs no repair")
        self._ledger.put(replace(transaction, is_partly_committed=False))
        await self._attempt(id, State.REPAIRING, execute)
        await self._propagator.settle_one(id)
        return self.get(id)

    async def abort(self, id: int) -> Transaction:
        transaction = self._idle(id)
        if transaction.state.is_final:
            raise CommandError(f"transaction {id} is already {transaction.state}")
        if transaction.is_in_doubt:
            raise CommandError(f"a server may have committed transaction {id}: run `venus sync`")
        self._outcomes.abort(transaction, "its owner gave it up")
        await self._refresh(transaction)
        await self._core.quiesce()
        return self.get(id)

    def notices(self) -> Iterator[str]:
        if count := len(self._ledger.having(State.TO_BE_REPAIRED)):
            yield f"{plural(count, 'transaction')} to be repaired: see `venus txn list`"

    def _idle(self, id: int) -> Transaction:
        transaction = self.get(id)
        if transaction.state in _IN_A_RUN or self._propagator.is_busy_with(id):
            raise CommandError(f"transaction {id} is being worked on: try again when that is over")
        return transaction

    async def _resolve(self, id: int) -> None:
        async def in_time(workspace: Workspace) -> int:
            assert self._execute
            limit_s = max(MIN_RESOLUTION_S, _RESOLUTION_FACTOR * workspace.transaction.elapsed_s)
            try:
                async with asyncio.timeout(limit_s):
                    return await self._execute(workspace)
            except TimeoutError:
                raise CommandError(f"its resolution took more than {limit_s:.0f} s") from None

        with suppress(CommandError, OSError):  # the transaction has the reason
            await self._attempt(id, State.RESOLVING, in_time)

    async def _attempt(self, id: int, state: State, execute: Execute) -> None:
        now_s = asyncio.get_running_loop().time
        transaction = self._ledger.put(replace(self.get(id), state=state))
        workspace = Workspace(self._core, self._ledger, transaction)
        reason = "it was cut short"
        try:
            await self._core.quiesce()
            await self._refresh(transaction)
            started_s = now_s()
            try:
                status = await execute(workspace)
            finally:
                await workspace.close_files()
            if not _has_succeeded(transaction, status):
                reason = f"its {_RUNS[state]} ended with status {status}"
                return
            await self._core.quiesce()
            self._outcomes.end_run(workspace, status, now_s() - started_s)
            self._propagator.cancel_superseded(id)
        except (CommandError, OSError) as failure:
            reason = str(failure)
            raise
        finally:
            try:
                if self.get(id).state is state:
                    self._outcomes.cut_short(id, reason)
            finally:
                workspace.dispose()

    async def _refresh(self, transaction: Transaction) -> None:
        """Backing out leaves old times and modes to be fetched, and a rerun needs the news."""
        for volume in self._propagator.volumes_of(transaction):
            if volume.attachment.session:
                with suppress(LinkDown, Refused):
                    await volume.coherence.refresh()


_RUNS = {State.RESOLVING: "resolution", State.REPAIRING: "repair"}


def _has_succeeded(transaction: Transaction, status: int) -> bool:
    """Transactions isolate, and do not roll back: a command that fails keeps what it wrote."""
    if transaction.state is State.RUNNING or status == 0:
        return True
    is_rerun = transaction.invocation.on_conflict is Resolution.REEXEC
    return transaction.state is State.RESOLVING and is_rerun and status == transaction.status


def _is_rerun_at_once(transaction: Transaction) -> bool:
    return (
        transaction.state is State.TO_BE_RESOLVED
        and transaction.invocation.on_conflict is Resolution.REEXEC
        and not transaction.follows
    )
