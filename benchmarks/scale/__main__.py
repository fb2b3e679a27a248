"""Large volumes and long partitions, with real processes. PARTS=partition,everyday picks some."""

import os

import uvloop

from benchmarks.report import Row, main
from benchmarks.scale import laptops, replicas

PARTS = (replicas.partition, replicas.membership, laptops.everyday, laptops.large_cache)


def run() -> list[Row]:
    chosen = os.environ.get("PARTS")
    parts = [part for part in PARTS if not chosen or part.__name__ in chosen.split(",")]
    return [row for part in parts for row in uvloop.run(part())]


if __name__ == "__main__":
    main(run)
