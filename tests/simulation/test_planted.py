"""The simulator must be able to fail: each of these bugs is planted alone, and must be caught."""

import itertools
import sys

import pytest

from cluster.host.database import Database
from cluster.volume.state import State
from tests.simulation.__main__ import failure_of
from tests.simulation.ledger import Violation
from tests.simulation.plan import plan_for
from venus_agent.files.handles import Handles
from venus_agent.remote.attachment import Attachment
from venus_agent.remote.spreader import Spreader

MAX_SEEDS = 3000


def no_duplicate_check(patch):
    """A server applies a record again when it is resent."""
    has_applied = State.has_applied

    def forgetful(state, store_id):
        is_admitting = sys._getframe(1).f_code.co_name in ("apply_once", "_try")
        return not is_admitting and has_applied(state, store_id)

    patch.setattr(State, "has_applied", forgetful)


def acknowledgement_before_sync(patch):
    """A server replies without having synced its commit."""
    sync = Database.sync

    def lazy(database):
        if sys._getframe(1).f_code.co_name != "_committing":
            sync(database)

    patch.setattr(Database, "sync", lazy)


def no_fsync_in_venus(patch):
    """`fsync` returns without a checkpoint."""
    patch.setattr(Handles, "make_durable", lambda handles, key: None)


def record_dropped_after_one_replica(patch):
    patch.setattr(Spreader, "_safety", lambda spreader: lambda pending: bool(pending.holders))


def lost_callback(patch):
    """Venus overlooks every tenth break."""
    broken, breaks = Attachment.broken, itertools.count(1)

    async def deaf(attachment, server, urgent):
        if next(breaks) % 10:
            await broken(attachment, server, urgent)

    patch.setattr(Attachment, "broken", deaf)


def _count(plan, kind):
    return sum(step.kind == kind for step in plan.steps)


BUGS = {
    no_duplicate_check: lambda plan: plan.servers == 1 and _count(plan, "lose_reply") > 2,
    acknowledgement_before_sync: lambda plan: (
        plan.servers == 1 and _count(plan, "crash_server") > 2
    ),
    no_fsync_in_venus: lambda plan: (
        _count(plan, "cut_laptops_power") > 2 and _count(plan, "go_offline") > 4
    ),
    record_dropped_after_one_replica: lambda plan: _count(plan, "partition") > 0,
    lost_callback: lambda plan: True,
}
"""Each with the plans that are worth trying, as most never come near it."""


@pytest.mark.soak
@pytest.mark.parametrize("plant", BUGS)
def test_a_planted_bug_is_caught(plant, monkeypatch, expect_warning):
    expect_warning("", required=False)
    for plan in filter(BUGS[plant], map(plan_for, range(MAX_SEEDS))):
        with monkeypatch.context() as patch:
            plant(patch)
            failure = failure_of(plan)
        if isinstance(failure, Violation) and failure_of(plan) is None:
            print(f"{plant.__name__} was caught by seed {plan.seed}: {failure}")
            return
    pytest.fail(f"no seed below {MAX_SEEDS} caught it")
