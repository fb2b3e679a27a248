"""The public Python API: run a command as a transaction, or resolve one that was invalidated."""

import os
import shutil
import stat
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec import json

from cluster.commands import Failure
from venus_agent.control.client import Client
from venus_agent.control.messages.basics import WHERE
from venus_agent.control.messages.transactions import LOCAL_VIEW, SHOW, Resolution, State
from venus_agent.transactions import launch

__all__ = ["Invalidated", "Resolution", "Result", "State", "TransactionError", "run"]

StrPath = str | os.PathLike[str]


class TransactionError(Exception):
    """The command was not run as a transaction, or this process is not resolving one."""


@dataclass(frozen=True)
class Result:
    id: int
    state: State
    status: int
    """The command's exit status, negative for a signal."""


def run(
    command: Sequence[StrPath],
    *,
    on_conflict: Resolution = Resolution.MANUAL,
    resolver: StrPath | None = None,
    cwd: StrPath | None = None,
    env: Mapping[str, str] | None = None,
    state: StrPath | None = None,
) -> Result:
    """Does what `venus run` does. `state` is Venus's state folder, if not the usual one."""
    with tempfile.NamedTemporaryFile() as report:
        words: list[StrPath] = [sys.executable, "-m", "venus_agent"]
        words += ["--state", os.path.abspath(state)] if state else []
        words += ["run", "--report", report.name, "--on-conflict", on_conflict]
        words += ["--resolver", resolver] if resolver else []
        done = subprocess.run([*words, "--", *command], cwd=cwd, env=env, check=False)
        if not (text := report.read()):
            raise TransactionError(f"`venus run` failed with status {done.returncode}")
    return json.decode(text, type=Result)


class Invalidated:
    """The transaction that this process resolves or repairs.

    Paths are absolute. Each shows the global version, and whatever this process writes there is
    committed in the transaction's stead if it exits with 0.
    """

    def __init__(self) -> None:
        try:
            self._client = Client(Path(os.environ["VENUS_STATE"]))
            id = launch.current(self._client.ask(WHERE, None).mount)
            details = self._client.ask(SHOW, id) if id else None
        except (KeyError, Failure):
            details = None
        if details is None or details.state not in (State.RESOLVING, State.REPAIRING):
            raise TransactionError("only a resolver or `venus txn repair` can do this")
        self.id = details.id
        self.command = list(map(os.fsdecode, details.command))
        self.mount = Path(os.fsdecode(details.mount))
        self.reads = self._paths(details.reads)
        """Including the names that were absent, and the directories that were listed."""
        self.writes = self._paths(details.writes)
        """Including the names that were removed."""
        self._moves = [self._paths(move) for move in details.moves]

    def changed(self) -> list[Path]:
        """The reads whose global versions differ. The resolution then depends on all reads."""
        for path in self.reads:
            os.path.lexists(path)
        return self._paths(self._client.ask(SHOW, self.id).changed)

    def local(self, path: StrPath) -> Path:
        """Where to read a file as the transaction left it or, if it did not write it, found it."""
        inside = Path(os.path.abspath(path)).relative_to(self.mount)
        return self.mount / os.fsdecode(LOCAL_VIEW) / inside

    def keep_local(self, paths: Iterable[StrPath] | None = None) -> None:
        """Makes the global versions of some writes, or of all, what the transaction left."""
        chosen = set(self.writes if paths is None else (Path(os.path.abspath(p)) for p in paths))
        if strangers := chosen.difference(self.writes):
            raise TransactionError(f"transaction {self.id} did not write {min(strangers)}")
        for source, target in sorted(self._moves, key=lambda move: move[1]):
            if target in chosen and source.is_dir() and not os.path.lexists(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                source.rename(target)
        left = {path for path in chosen if os.path.lexists(self.local(path))}
        for path in sorted(chosen - left, reverse=True):
            _remove(path)
        for path in sorted(left):
            _copy(self.local(path), path)

    def _paths(self, paths: Iterable[bytes]) -> list[Path]:
        return [self.mount / os.fsdecode(path) for path in paths]


def _remove(path: Path) -> None:
    """A directory that others have put files in is not removed: that raises OSError."""
    if path.is_dir() and not path.is_symlink():
        path.rmdir()
    elif os.path.lexists(path):
        path.unlink()


def _copy(source: Path, target: Path) -> None:
    status = source.lstat()
    kind = stat.S_IFMT(status.st_mode)
    if os.path.lexists(target) and (
        kind not in (stat.S_IFREG, stat.S_IFDIR) or kind != stat.S_IFMT(target.lstat().st_mode)
    ):
        _remove(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    if kind == stat.S_IFDIR:
        target.mkdir(exist_ok=True)
        target.chmod(stat.S_IMODE(status.st_mode))
    elif kind in (stat.S_IFREG, stat.S_IFLNK):
        if target.is_file() and not os.access(target, os.W_OK):
            target.unlink()
        shutil.copy2(source, target, follow_symlinks=False)
    else:
        os.mknod(target, status.st_mode, status.st_rdev)


if __name__ == "__main__":  # `venus txn repair --keep local`
    try:
        Invalidated().keep_local()
    except (OSError, TransactionError) as failure:
        sys.exit(f"error: {failure}")
