"""Which records go next: those that have aged or were asked for, in an order that is safe."""

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from venus_agent.cml.log import ModifyLog, Pending, Stage
from venus_agent.cml.order import sendable, with_prerequisites
from venus_agent.remote.policy import Policy

RECORD_BYTES = 100
_RECHECK_S = 5.0
"""The aging window changes with the link."""

Choice = Callable[[Pending], bool]


class Selector:
    def __init__(self, log: ModifyLog, policy: Policy, max_records: int) -> None:
        self.hurried_through = 0
        """Records up to this position go whatever their age."""
        self._log = log
        self._policy = policy
        self._max_records = max_records
        self._favours: list[Choice] = []

    @property
    def is_pressed(self) -> bool:
        """Whether somebody waits for a record that is still here."""
        first = next(iter(self._log.unacknowledged()), None)
        is_hurried = first is not None and first.position <= self.hurried_through
        return is_hurried or bool(self._favours)

    @contextmanager
    def favouring(self, chosen: Choice) -> Iterator[Choice]:
        """Puts some of the records so far, and what they depend on, ahead of all others."""
        asked_s = asyncio.get_running_loop().time()

        def favour(pending: Pending) -> bool:
            # A record that cancels another takes over its time, and so its place in this request.
            return pending.logged_s <= asked_s and chosen(pending)

        self._favours.append(favour)
        try:
            yield favour
        finally:
            self._favours.remove(favour)

    def select(self) -> tuple[list[Pending], float | None]:
        """The next batch or, if there is none, how long until a record may have aged."""
        now_s, aging_s = asyncio.get_running_loop().time(), self._policy.aging_s()
        favoured = self._favoured()
        waits_s = []

        def is_ready(pending: Pending) -> bool:
            if pending in favoured or pending.position <= self.hurried_through:
                return self._log.may_send(pending)
            if aging_s == math.inf:
                return False
            if pending.logged_s + aging_s > now_s and pending.stage is Stage.FRESH:
                waits_s.append(min(pending.logged_s + aging_s - now_s, _RECHECK_S))
                return False
            return self._log.may_send(pending)

        batch: list[Pending] = []
        room_bytes = self._policy.batch_bytes()
        barrier = self._log.first_reserved()
        for pending in sendable(favoured or self._log.unacknowledged(), is_ready):
            room_bytes -= pending.size_bytes + RECORD_BYTES
            is_full = len(batch) == self._max_records or (batch and room_bytes < 0)
            if is_full or (barrier is not None and pending.position > barrier):
                break
            batch.append(pending)
        return batch, min(waits_s, default=None)

    def _favoured(self) -> dict[Pending, None]:
        """In order, as far as they can go."""
        if not self._favours:
            return {}
        log = self._log.unacknowledged()
        needed = with_prerequisites(log, lambda p: any(favour(p) for favour in self._favours))
        return dict.fromkeys(sendable(needed, self._log.may_send))
