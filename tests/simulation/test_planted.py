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

MAX_SEEDS = 1000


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


@pytest.mark.soak
@pytest.mark.parametrize(
    ("plant", "needed_step"),
    [
        (no_duplicate_check, "lose_reply"),
        (acknowledgement_before_sync, "crash_server"),
        (no_fsync_in_venus, "cut_laptops_power"),
        (record_dropped_after_one_replica, "partition"),
        (lost_callback, "save_in_place"),
    ],
)
def test_a_planted_bug_is_caught(plant, needed_step, monkeypatch, expect_warning):
    expect_warning("", required=False)
    plans = map(plan_for, range(MAX_SEEDS))
    for plan in (plan for plan in plans if any(step.kind == needed_step for step in plan.steps)):
        with monkeypatch.context() as patch:
            plant(patch)
            failure = failure_of(plan)
        if isinstance(failure, Violation) and failure_of(plan) is None:
            print(f"{plant.__name__} was caught by seed {plan.seed}: {failure}")
            return
    pytest.fail(f"no seed below {MAX_SEEDS} caught it")
