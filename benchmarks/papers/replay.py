"""An edit-and-build session, recorded on a mount, then replayed on a LAN and on a modem at once.

The session is a script that edits a generated C program with `sed -i` and runs `make`, with pauses
for thought. It lasts about a minute where the papers' lasted 45, so the aging window is cut from
600 s to 10 s: otherwise the modem would stay idle throughout.
"""

import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

from benchmarks.bed import Bed
from benchmarks.papers.transfers import PAPERS
from benchmarks.report import Row
from venus_agent.trace import events
from venus_agent.trace.replay import Player, Replayed
from venus_agent.trace.script import Script, script_of

_MODULES = 20
_AGING_S = 10
_MAKEFILE = """\
program: $(patsubst %.c,%.o,$(wildcard *.c))
\tcc -o $@ $^
%.o: %.c common.h
\tcc -g -c $<
"""
_SESSION = """
make -s
for n in 1 2 3 4 5 6 7 8 9 10 11 12; do
  cat module$n.c common.h > /dev/null
  sleep 2
  sed -i 's/x + /x + 1 + /' module$n.c
  sleep 1
  echo "/* note $n */" >> module$n.c
  if [ $n = 6 ]; then echo '#define LATER 1' >> common.h; fi
  make -s
  sleep 1
done
rm *.o
make -s
"""


def run() -> list[Row]:
    if not (shutil.which("cc") and shutil.which("make")):
        raise SystemExit("the replay needs cc and make")
    script, together = _record(), Barrier(2, timeout=600)
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(_replay, script, rate_bps, together) for rate_bps in (None, 9600)]
        (lan, _), (modem, backlog_bytes) = (each.result() for each in runs)
    slower = 100 * (modem.elapsed_s / lan.elapsed_s - 1)
    name = f"edit-and-build replay of {lan.elapsed_s:.0f} s at 9.6 kb/s"
    published, on_lan = {"Published": 2.0}, {"On the LAN": 1000 * lan.working_s}
    working_ms, backlog_mb = 1000 * modem.working_s, backlog_bytes / 1e6
    return [
        Row(PAPERS, f"{name}, slower than a LAN by", "%", slower, published, "2", slower <= 2),
        Row(PAPERS, f"{name}, in file operations", "ms", working_ms, on_lan, "reported", True),
        Row(PAPERS, f"{name}, still unsent", "MB", backlog_mb, {}, "reported", True),
    ]


def _record() -> Script:
    with Bed() as bed:
        _write_program(bed.mount / "program")
        trace = bed.folder / "trace"
        venus = [sys.executable, "-m", "venus_agent", "--state", bed.control.state]
        session = ["sh", "-ec", f'cd "$0"; {_SESSION}', bed.mount / "program"]
        subprocess.run([*venus, "trace", "record", trace, "--", *session], check=True)
        with trace.open("rb") as lines:
            return script_of(events.read(lines))


def _replay(script: Script, rate_bps: float | None, together: Barrier) -> tuple[Replayed, int]:
    with Bed(emulated=True) as bed:
        player = Player(script, bed.mount)
        player.prepare()
        bed.sync()
        bed.set_link(rate_bps)
        bed.set_mode("auto", _AGING_S)
        time.sleep(1)
        together.wait()
        return player.play(), bed.status().volumes[0].pending_bytes


def _write_program(folder: Path) -> None:
    folder.mkdir()
    (folder / "Makefile").write_text(_MAKEFILE)
    (folder / "common.h").write_text("#include <stdio.h>\n")
    (folder / "main.c").write_text("int main(void) { return 0; }\n")
    for module in range(_MODULES):
        functions = (f"int f{module}_{n}(int x) {{ return x + {n}; }}\n" for n in range(200))
        (folder / f"module{module}.c").write_text('#include "common.h"\n' + "".join(functions))
