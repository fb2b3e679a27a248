"""Committed transactions are serialisable unless reported, and the check for that can fail."""

import os
import random

import pytest

from cluster.server.certification import trial
from cluster.volume import transactions
from cluster.volume.reads import ReadListing, ReadName
from tests.simulation.__main__ import failure_of
from tests.simulation.simulation import run
from tests.simulation.transactions import TransactionSimulation, transaction_plan_for
from venus_agent.transactions.overlay import Overlay

SOAKED = int(os.environ.get("SOAK_SEEDS", "1000")) // 4
MAX_SEEDS = 300


@pytest.fixture(autouse=True)
def _faults_are_logged(expect_warning):
    expect_warning("^WARNING", required=False)


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 22, 45, 121])
def test_transactions_are_serialisable(seed):
    run(transaction_plan_for(seed), kind=TransactionSimulation)


@pytest.mark.soak
def test_transactions_are_serialisable_under_new_seeds():
    first = random.SystemRandom().randrange(10**6, 10**9)
    for seed in range(first, first + SOAKED):
        run(transaction_plan_for(seed), kind=TransactionSimulation)


def _forgetting(patch, is_forgotten):
    reads = Overlay.reads
    patch.setattr(
        Overlay, "reads", lambda *a, **k: [r for r in reads(*a, **k) if not is_forgotten(r)]
    )


def names_and_listings_not_recorded(patch):
    _forgetting(patch, lambda read: isinstance(read, ReadListing | ReadName))


def reads_not_certified(patch):
    """Replay still reports what slips through, but no report should have been needed."""
    patch.setattr(trial, "holds", lambda view, read: True)


def reads_never_judged(patch):
    reads_not_certified(patch)
    patch.setattr(transactions, "holds", lambda view, read: True)


@pytest.mark.parametrize(
    ("plant", "promise"),
    [
        (reads_never_judged, "not serialisable"),
        pytest.param(names_and_listings_not_recorded, "not serialisable", marks=pytest.mark.soak),
        pytest.param(reads_not_certified, "needless report", marks=pytest.mark.soak),
    ],
)
def test_a_planted_bug_is_caught(plant, promise, monkeypatch):
    for plan in map(transaction_plan_for, range(MAX_SEEDS)):
        with monkeypatch.context() as patch:
            plant(patch)
            failure = failure_of(plan)
        if str(failure).startswith(promise) and failure_of(plan) is None:
            print(f"{plant.__name__} was caught by seed {plan.seed}: {failure}")
            return
    pytest.fail(f"no seed below {MAX_SEEDS} caught it")
