"""Programs that always run as transactions. A rule is a script, in a folder at the head of PATH."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from msgspec import DecodeError, Struct, json

from cluster.commands import Failure, printable
from venus_agent.control.messages.transactions import Resolution

_VERSION = 1


class Rule(Struct, frozen=True):
    name: str
    program: str
    on_conflict: Resolution
    resolver: str = ""
    version: int = _VERSION


class Rules:
    def __init__(self, state: Path) -> None:
        self.folder = state / "bin"
        self._state = state

    def all(self) -> list[Rule]:
        return [_read(script) for script in sorted(self.folder.glob("[!.]*"))]

    def add(self, program: str, on_conflict: Resolution, resolver: str) -> Rule:
        elsewhere = [each for each in os.get_exec_path() if Path(each) != self.folder]
        found = shutil.which(program, path=os.pathsep.join(elsewhere))
        if found is None or Path(found).parent.resolve() == self.folder.resolve():
            raise Failure(f"{printable(program)} is not a program: give its name or its path")
        if not (found + resolver).isprintable():
            raise Failure("a rule takes only paths of printable characters")
        rule = Rule(os.path.basename(found), os.path.abspath(found), on_conflict, resolver)
        words = [sys.executable, "-m", "venus_agent", "--state", str(self._state), "run"]
        words += ["--on-conflict", on_conflict, *(("--resolver", resolver) if resolver else ())]
        command = shlex.join([*words, "--", rule.program])
        self.folder.mkdir(exist_ok=True)
        new = self.folder / ".new"
        new.write_text(f'#!/bin/sh\n# {json.encode(rule).decode()}\nexec {command} "$@"\n')
        new.chmod(0o755)
        new.replace(self.folder / rule.name)
        return rule

    def delete(self, program: str) -> None:
        script = self.folder / os.path.basename(program)
        if not script.is_file():
            raise Failure(f"there is no rule for {printable(program)}: see `venus txn rules list`")
        script.unlink()


def _read(script: Path) -> Rule:
    try:
        rule = json.decode(script.read_bytes().split(b"\n")[1].removeprefix(b"#"), type=Rule)
    except (DecodeError, IndexError, OSError):
        raise Failure(f"{script} is not a rule: remove it") from None
    if rule.version > _VERSION:
        raise Failure(f"{script} is a rule of a newer release: add it again")
    return rule
