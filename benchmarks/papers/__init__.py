"""The experiments of Coda's papers on weak links, and some that they lack. Needs root.

Each runs a real server and a real mount in network namespaces. Links are rpc2's emulator, whose
rate is for TCP's payload, unless a row says tbf: that is the kernel's, and includes all headers.
Set ONLY to run just the experiments whose names contain it.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.papers import faults, replay, transfers, validation
from benchmarks.report import Row, progress

Experiment = Callable[[], list[Row]]

_MOSTLY_IDLE: dict[str, Experiment] = {
    "bulk 9.6k": partial(transfers.bulk, 9600, 60),
    "bulk 64k": partial(transfers.bulk, 64e3, 30),
    "bulk 2M": partial(transfers.bulk, 2e6, 20),
    "miss": transfers.miss,
    "tbf bulk 9.6k": partial(transfers.bulk, 9600, 90, emulated=False),
    "tbf bulk 64k": partial(transfers.bulk, 64e3, 30, emulated=False),
    "tbf bulk 2M": partial(transfers.bulk, 2e6, 20, emulated=False),
    "tbf miss": partial(transfers.miss, emulated=False),
    "tbf loss 64k": partial(faults.loss, 64e3),
    "tbf loss 2M": partial(faults.loss, 2e6),
    "busy modem": faults.busy_modem,
    "blackhole": faults.blackhole,
}
_DEMANDING: dict[str, Experiment] = {
    "validation": validation.run,
    "replay": replay.run,
    "bulk 100M": partial(transfers.bulk, 100e6, 12),
    "tbf bulk 100M": partial(transfers.bulk, 100e6, 12, emulated=False),
    "cuts": faults.cuts,
}
_SIDE_BY_SIDE = 6


def run() -> list[Row]:
    with ThreadPoolExecutor(_SIDE_BY_SIDE) as pool:
        results = list(pool.map(_run_one, _MOSTLY_IDLE.items()))
    results += map(_run_one, _DEMANDING.items())
    return sorted((row for rows in results for row in rows), key=lambda row: row.section)


def _run_one(named: tuple[str, Experiment]) -> list[Row]:
    name, experiment = named
    if not any(word in name for word in os.environ.get("ONLY", "").split(",")):
        return []
    rows = experiment()
    for row in rows:
        progress(f"papers: {row.name}: {row.ours:.4g} {row.unit}")
    return rows
