import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from cluster.content import index
from tests.simulation.faults import FAULTS
from tests.simulation.ledger import Ledger, Violation
from tests.simulation.operations import OPERATIONS
from tests.simulation.plan import plan_for
from tests.simulation.simulation import run

FIXED = range(100)
SOAKED = int(os.environ.get("SOAK_SEEDS", "1000"))


@pytest.fixture(autouse=True)
def _faults_are_logged(expect_warning):
    expect_warning("^WARNING", required=False)


@pytest.mark.parametrize("seed", FIXED)
def test_every_promise_holds(seed):
    run(plan_for(seed))


@pytest.mark.soak
def test_every_promise_holds_under_new_seeds():
    first = random.SystemRandom().randrange(10**6, 10**9)
    for seed in range(first, first + SOAKED):
        run(plan_for(seed))


def test_the_fixed_seeds_take_every_kind_of_step():
    taken = {step.kind for seed in FIXED for step in plan_for(seed).steps}
    assert taken == OPERATIONS.keys() | FAULTS.keys()


def test_a_seed_gives_one_trace_whatever_the_process():
    seeds = (1, 2, 3)
    ours = [line for seed in seeds for line in run(plan_for(seed))]
    for hash_seed in ("1", "2"):
        replay = subprocess.run(
            [sys.executable, "-m", "tests.simulation", "--seeds", "1-3", "--trace"],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            capture_output=True,
            text=True,
            check=True,
        )
        assert [line for line in replay.stdout.splitlines() if line[:5] != "Plan("] == ours


def test_a_failure_names_the_command_that_replays_it(monkeypatch):
    monkeypatch.setattr("tests.simulation.checks.files_of", lambda state: [])
    with pytest.raises(Violation, match="lost write") as raised:
        run(plan_for(2))
    assert raised.value.__notes__ == ["replay: python -m tests.simulation --seeds 2 --trace"]


def test_the_ledger_excuses_a_loss_only_for_someone_who_saw_the_version():
    ledger = Ledger()
    base, mine, theirs = map(ledger.written, (b"base", b"mine", b"theirs"))
    base.successors += mine, theirs
    base.is_promised = mine.is_promised = theirs.is_promised = True
    left = [index.split(b"theirs")[0]]
    with pytest.raises(Violation, match=r"lost write: \[<mine"):
        ledger.check_nothing_lost(left)
    mine.successors.append(theirs)
    ledger.check_nothing_lost(left)
    theirs.ended_by.add("laptop-1")
    with pytest.raises(Violation, match="returned"):
        ledger.check_nothing_returned(left)
    with pytest.raises(Violation, match="invented"):
        ledger.holding(b"never written")
