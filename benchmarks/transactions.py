"""What it costs to run a build, and an Andrew-style workload, as one transaction."""

import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.bed import Bed
from benchmarks.report import Row, main, progress

ROUNDS = 3
_SECTION = "Transactions"
_BUILD_S = 20
_FUNCTIONS = 150
_ANDREW_FOLDERS, _ANDREW_FILES = 5, 14

_MAKEFILE = """\
app: $(patsubst %.c,%.o,$(wildcard *.c */*.c))
\tcc -shared -o $@ $^
%.o: %.c
\tcc -O2 -fPIC -c -o $@ $<
"""
_ANDREW = """\
(cd source; find . -type d) | (mkdir target; cd target; xargs mkdir -p)
cp -r source/. target
find target -exec ls -ld {} + > /dev/null
find target -type f -exec grep -c nothing {} + > /dev/null
find target -type f -exec wc {} + > /dev/null
make -s -C target
"""


def run() -> list[Row]:
    with Bed() as bed:
        prefix = [sys.executable, "-m", "venus_agent", "--state", str(bed.folder / "venus")]
        prefix += ["run", "--"]
        start_s = statistics.median(_time([*prefix, "true"], bed.mount) for _ in range(3 * ROUNDS))
        rows = [Row(_SECTION, "start-up", "ms", start_s * 1000, {}, "250", start_s <= 0.25)]

        andrew = bed.mount / "andrew"
        for folder in range(_ANDREW_FOLDERS):
            _sources(andrew / "source", f"part{folder}", _ANDREW_FILES, functions=12)
        plain_s, ours_s = _compare(bed, prefix, andrew, _ANDREW, "rm -rf target")
        rows.append(_row("Andrew-style run, start-up aside", ours_s - start_s, plain_s, 8))

        build = bed.mount / "build"
        _sources(build, "sample", 2, _FUNCTIONS)
        each_s = _time(["make", "-s"], build) / 2
        _sources(build, "rest", int(1.2 * _BUILD_S / each_s), _FUNCTIONS)
        plain_s, ours_s = _compare(bed, prefix, build, "make -s", "rm -f app */*.o")
        rows.append(_row("a build", ours_s, plain_s, 2))
    return rows


def _sources(top: Path, folder: str, files: int, functions: int) -> None:
    (top / folder).mkdir(parents=True)
    (top / "Makefile").write_text(_MAKEFILE)
    for file in range(files):
        bodies = (
            f"int {folder}_{file}_{n}(int *v, int k) {{ int s = {n};"
            f" while (k--) s = s * {n + 3} + v[k] % (k + {file + 1}); return s; }}\n"
            for n in range(functions)
        )
        (top / folder / f"file{file}.c").write_text("".join(bodies))


def _compare(
    bed: Bed, prefix: list[str], folder: Path, script: str, clean: str
) -> tuple[float, float]:
    """The medians, plain and as a transaction. The transaction's time includes its commit."""
    times_s: tuple[list[float], list[float]] = [], []
    for round in range(ROUNDS):
        progress(f"{folder.name}: round {round + 1} of {ROUNDS}")
        for side in (0, 1) if round % 2 else (1, 0):
            _time(["sh", "-c", clean], folder)
            bed.sync()
            times_s[side].append(_time([*(prefix if side else ()), "sh", "-c", script], folder))
    return statistics.median(times_s[0]), statistics.median(times_s[1])


def _time(command: list[str], folder: Path) -> float:
    started_s = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, stdin=subprocess.DEVNULL)
    return time.perf_counter() - started_s


def _row(name: str, ours_s: float, plain_s: float, limit_percent: int) -> Row:
    is_met = ours_s <= plain_s * (1 + limit_percent / 100)
    return Row(_SECTION, name, "s", ours_s, {"plain": plain_s}, f"{limit_percent}% more", is_met)


if __name__ == "__main__":
    main(run)
