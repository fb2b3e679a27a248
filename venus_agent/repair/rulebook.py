"""The rules in force, kept in the state folder. Only its owner's commands change them.

A program that lives in a volume could be changed by others, so what runs is a copy, taken when
the owner trusted it.
"""

import logging
import os
from contextlib import closing
from pathlib import Path

import msgspec
from blake3 import blake3

from cluster.host import Disk
from venus_agent.control.messages.repair import Rule

log = logging.getLogger(__name__)

_FOLDER = "resolvers"
_RULES = "rules.json"
_VERSION = 1


class _Stored(msgspec.Struct):
    version: int
    rules: list[Rule] = []


class Rulebook:
    """`state` is where `disk` is, for running copies."""

    def __init__(self, disk: Disk, state: Path) -> None:
        self._disk = disk
        self._state = state
        self.rules = self._load()

    def set(self, rules: list[Rule], programs: list[bytes]) -> None:
        """`programs` are the bytes of those that the rules pin."""
        for program in programs:
            name = blake3(program).hexdigest()
            self._write(name, program)
            os.chmod(self._state / _FOLDER / name, 0o700)
        self._write(_RULES, msgspec.json.encode(_Stored(_VERSION, rules)))
        self.rules = rules
        for name in {*self._disk.list(_FOLDER)} - {_RULES, *(rule.pinned for rule in rules)}:
            self._disk.remove(f"{_FOLDER}/{name}")

    def command_of(self, rule: Rule) -> list[str]:
        program, *arguments = rule.command
        return [str(self._state / _FOLDER / rule.pinned) if rule.pinned else program, *arguments]

    def _load(self) -> list[Rule]:
        if not self._disk.exists(f"{_FOLDER}/{_RULES}"):
            return []
        with closing(self._disk.open(f"{_FOLDER}/{_RULES}")) as file:
            try:
                stored = msgspec.json.decode(file.read(0, file.size()), type=_Stored)
            except (msgspec.DecodeError, UnicodeDecodeError) as error:
                log.warning("the resolver rules are damaged (%s): load them again", error)
                return []
        if stored.version > _VERSION:
            log.warning("the resolver rules are of a newer release, and none is in force")
            return []
        return stored.rules

    def _write(self, name: str, data: bytes) -> None:
        with closing(self._disk.open(f"{_FOLDER}/new", create=True)) as file:
            file.truncate(0)
            file.write(0, data)
            file.sync()
        self._disk.rename(f"{_FOLDER}/new", f"{_FOLDER}/{name}")
        self._disk.sync_folder(_FOLDER)
