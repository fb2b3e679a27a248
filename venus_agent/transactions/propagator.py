"""Moving waiting transactions on, each as soon as it is ready and in a task of its own."""

import asyncio
import math
from collections.abc import Callable, Coroutine
from typing import Any

from msgspec.structs import replace

from cluster.protocol import refusals
from rpc2 import LinkDown
from venus_agent.control.messages.transactions import State
from venus_agent.tasks import Signal, Worker
from venus_agent.transactions.certifier import Certifier
from venus_agent.transactions.ledger import Ledger
from venus_agent.transactions.model import Core, Transaction
from venus_agent.transactions.outcomes import Outcomes
from venus_agent.transactions.schedule import Schedule
from venus_agent.transactions.supersession import Supersession
from venus_agent.volume import Volume

_REVIEW_S = 1.0
_LEASE_PATIENCE_S = 15.0
"""Long enough for another server to take over as a volume's certifier."""
_PASSING = (refusals.NO_MAJORITY, refusals.BEHIND)

Resolve = Callable[[int], Coroutine[Any, Any, None]]


class Propagator:
    def __init__(self, core: Core, ledger: Ledger, schedule: Schedule, outcomes: Outcomes) -> None:
        self.worker = Worker("certifying transactions", self._step)
        self.resolve: Resolve | None = None
        self.attended: set[int] = set()
        """Those whose command still runs, and reruns them itself."""
        self._core = core
        self._ledger = ledger
        self._schedule = schedule
        self._outcomes = outcomes
        self._certifier = Certifier(core, ledger, schedule, outcomes)
        self._supersession = Supersession(core, ledger, schedule)
        self._certifying: set[int] = set()
        self._resolving: set[int] = set()
        self._resting: dict[int, float] = {}
        self._hurried = 0
        self._moved = Signal()
        ledger.listeners.append(self.worker.wake)
        core.servers.changed.listen(self.worker.wake)

    def is_busy_with(self, id: int) -> bool:
        return id in self._certifying or id in self._resolving or id in self.attended

    def cancel_superseded(self, id: int) -> None:
        """Call when a transaction has just ended its run."""
        for old in self._ledger.having(State.PENDING):
            new = self._ledger.get(id)
            is_free = old.id != id and old.id not in self._certifying
            if new.state is State.PENDING and is_free and self._supersession.absorb(old, new):
                return

    async def settle(self) -> None:
        """Returns once no transaction can get any further for now."""
        self._resting.clear()
        self._hurried += 1
        try:
            while self._review() or self._certifying or self._resolving:
                await self._moved.wait()
        finally:
            self._hurried -= 1

    async def settle_one(self, id: int) -> None:
        while True:
            self._review()
            is_behind = self._ledger.is_live(id) and self._waits_for_another(self._ledger.get(id))
            if id not in self._certifying and id not in self._resolving and not is_behind:
                return
            await self._moved.wait()

    def volumes_of(self, transaction: Transaction) -> list[Volume]:
        versions = (*transaction.inputs, *transaction.outputs)
        ids = {each.volume for each in transaction.parts or versions}
        return list(map(self._core.volumes.get, sorted(ids)))

    def _waits_for_another(self, transaction: Transaction) -> bool:
        is_pending = transaction.state is State.PENDING
        return is_pending and bool(self._certifying) and not self._schedule.is_next(transaction)

    async def _step(self) -> float | None:
        self._review()
        return _REVIEW_S if self._ledger.having(State.PENDING, State.TO_BE_RESOLVED) else None

    def _review(self) -> bool:
        """Says whether it has started anything."""
        before = len(self._certifying) + len(self._resolving)
        waiting = self._ledger.having(State.PENDING, State.TO_BE_RESOLVED)
        for id in [each.id for each in sorted(waiting, key=lambda each: each.turn)]:
            if not self._ledger.is_live(id) or id in self._certifying or id in self._resolving:
                continue
            transaction = self._ledger.get(id)
            if transaction.state is State.TO_BE_RESOLVED:
                self._consider_resolving(transaction)
            elif closure := self._schedule.obsolete(transaction):
                if self._certifying.isdisjoint(each.id for each in closure.transactions):
                    self._outcomes.cancel(closure)
            elif self._may_go(transaction) and self._schedule.is_next(transaction):
                self._start(self._certifying, id, self._certify(id))
        return len(self._certifying) + len(self._resolving) > before

    def _consider_resolving(self, transaction: Transaction) -> None:
        id = transaction.id
        is_free = id not in self.attended and not any(
            map(self._ledger.is_live, transaction.follows)
        )
        if self.resolve and is_free and self._may_go(transaction):
            self._start(self._resolving, id, self.resolve(id))

    def _may_go(self, transaction: Transaction) -> bool:
        due_s = self._resting.get(transaction.id)
        # While `settle` waits each gets one try, or two that fail could take turns for ever.
        if due_s is not None and (self._hurried or due_s > asyncio.get_running_loop().time()):
            return False
        return all(
            volume.attachment.session and (self._hurried or volume.policy.aging_s() < math.inf)
            for volume in self.volumes_of(transaction)
        )

    def _start(self, among: set[int], id: int, work: Coroutine[Any, Any, None]) -> None:
        def on_done(_: object) -> None:
            among.discard(id)
            self._moved.fire()
            self.worker.wake()

        among.add(id)
        self._core.tasks.spawn(work).add_done_callback(on_done)

    async def _certify(self, id: int) -> None:
        now_s = asyncio.get_running_loop().time
        until_s, rest_s = now_s() + _LEASE_PATIENCE_S, _REVIEW_S
        self._resting.pop(id, None)
        try:
            while refusal := await self._certifier.certify(id):
                transaction = self._ledger.get(id)
                if transaction.reason != refusal.message:
                    self._ledger.put(replace(transaction, reason=refusal.message))
                if refusal.code not in _PASSING:
                    rest_s = self._core.settings.retry_s
                    break
                if now_s() > until_s or not all(map(_has_majority, self.volumes_of(transaction))):
                    rest_s = 5 * _REVIEW_S
                    break
                await asyncio.sleep(_REVIEW_S / 4)
            else:
                return
        except (LinkDown, OSError):
            pass  # it stays pending
        self._resting[id] = now_s() + rest_s


def _has_majority(volume: Volume) -> bool:
    return 2 * len(volume.attachment.avsg()) > len(volume.attachment.location.vsg)
