"""Runs seeds of the simulator: python -m tests.simulation --seeds 0-999 --jobs 2"""

import argparse
import logging
import multiprocessing
import re
import sys
import time
import traceback
from dataclasses import replace

from tests.simulation.plan import plan_for
from tests.simulation.simulation import Simulation, run
from tests.simulation.transactions import TransactionSimulation, transaction_plan_for


def failure_of(plan, trace=None):
    try:
        run(plan, trace, TransactionSimulation if plan.has_transactions else Simulation)
    except Exception as error:  # noqa: BLE001 - whatever escapes is the seed's result
        return error
    return None


def kind_of(error):
    return type(error), re.split(r"[:\d]", str(error))[0]


def shrink(plan, error):
    """Drops steps, and the harder settings, for as long as the run fails in the same way."""

    def still_fails(smaller):
        return (found := failure_of(smaller)) and kind_of(found) == kind_of(error)

    size = len(plan.steps) // 2
    while size:
        before = plan
        for start in reversed(range(0, len(plan.steps), size)):
            smaller = replace(plan, steps=plan.steps[:start] + plan.steps[start + size :])
            plan = smaller if still_fails(smaller) else plan
        size = size // 2 or int(plan is not before)
    return plan


def explain(plan, shrinks):
    trace = []
    if shrinks and (error := failure_of(plan)):
        plan = shrink(plan, error)
    error = failure_of(plan, trace)
    print(replace(plan, steps=()), *trace, sep="\n")
    if error:
        traceback.print_exception(error, limit=-6, file=sys.stdout)
    return error is None


def verdict(plan):
    started_s = time.process_time()
    error = failure_of(plan)
    report = error and f"{type(error).__name__}: {str(error)[:300]}\n  {error.__notes__[-1]}"
    return report, time.process_time() - started_s


def seeds_in(text):
    ranges = (part.partition("-") for part in text.split(","))
    return [seed for low, _, high in ranges for seed in range(int(low), int(high or low) + 1)]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=seeds_in, required=True, help="such as 7 or 0-999,1234")
    parser.add_argument("--jobs", type=int, default=1, help="processes to run them in")
    parser.add_argument("--trace", action="store_true", help="print each step")
    parser.add_argument("--shrink", action="store_true", help="trace the fewest steps that fail")
    parser.add_argument("--transactions", action="store_true", help="laptops also run those")
    options = parser.parse_args()
    logging.getLogger().addHandler(logging.NullHandler())
    plans = map(transaction_plan_for if options.transactions else plan_for, options.seeds)
    if options.trace or options.shrink:
        return [explain(plan, options.shrink) for plan in plans].count(False) > 0
    failed = cpu_s = 0
    with multiprocessing.get_context("fork").Pool(options.jobs) as pool:
        for report, cost_s in pool.imap(verdict, plans):
            cpu_s += cost_s
            if report:
                failed += 1
                print(report, flush=True)
    count = len(options.seeds)
    print(f"{count - failed} of {count} seeds passed, at {cpu_s / count:.2f} s of CPU each")
    return failed > 0


if __name__ == "__main__":
    sys.exit(main())
