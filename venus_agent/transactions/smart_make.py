"""An example resolver for `make`: it keeps the local build, and remakes only what is stale.

venus run --resolver venus-smart-make -- make
"""

import os
import subprocess
import sys
from pathlib import Path

from venus_agent.transactions.api import Invalidated, TransactionError


def prerequisites(make: list[str]) -> dict[Path, str]:
    """The files on which targets depend, each with its spelling in the makefile."""
    question = [*make, "--print-data-base", "--question"]
    database = os.fsdecode(subprocess.run(question, capture_output=True, check=False).stdout)
    rules = (line for line in database.splitlines() if line[:1] not in "#\t" and "=" not in line)
    names = (name for rule in rules for name in rule.partition(": ")[2].split())
    return {Path(os.path.abspath(name)): name for name in names}


def main() -> None:
    try:
        build = Invalidated()
    except TransactionError as error:
        sys.exit(f"error: {error}")
    changed, known = build.changed(), prerequisites(build.command)
    what_if = []
    # Only make's own rules can say what a change affects. Otherwise, the whole build is redone.
    if all(path in known and path not in build.writes for path in changed):
        build.keep_local()
        what_if = [f"--what-if={known[path]}" for path in changed]
    sys.exit(subprocess.run([*build.command, *what_if], check=False).returncode)


if __name__ == "__main__":
    main()
