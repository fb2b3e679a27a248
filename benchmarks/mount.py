"""Everyday work on a connected mount with three replicas, beside the disk, sshfs and rclone."""

import os
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

from benchmarks.report import Row, main, progress
from benchmarks.sshd import Sshd
from benchmarks.tree import make_tar
from tests.demo.harness import Demo, eventually

ROUNDS = int(os.environ.get("ROUNDS", 3))
LARGE_BYTES = 256 * 1024 * 1024

Figures = dict[str, float]
TARGETS: dict[str, tuple[str, Callable[[Figures], float]]] = {
    "unpack the tree": ("0.45 x sshfs", lambda peers: 0.45 * peers["sshfs"]),
    "`find` with sizes, warm": ("1.5 x disk", lambda peers: 1.5 * peers["disk"]),
    "`grep -r`, warm": ("3 x disk", lambda peers: 3 * peers["disk"]),
    "`rm -r`": ("0.5 x sshfs", lambda peers: 0.5 * peers["sshfs"]),
    "write 256 MiB": ("ahead of both peers", lambda peers: min(peers["sshfs"], peers["rclone"])),
    "read 256 MiB, cached": ("1.5 x disk", lambda peers: 1.5 * peers["disk"]),
}


def run() -> list[Row]:
    times: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        scratch = Path(name)
        archive = make_tar(scratch)
        demo = stack.enter_context(Demo(scratch / "demo", "--direct", "--laptops", 1))
        demo.order("stop", "admin")
        sshd = stack.enter_context(Sshd(scratch / "ssh"))
        (scratch / "disk").mkdir()
        systems: dict[str, tuple[Path, Callable[[], object]]] = {
            "disk": (scratch / "disk", os.sync),
            "sshfs": (stack.enter_context(_sshfs(scratch, sshd)), os.sync),
            "Codetta": (demo.mount("laptop-1"), lambda: demo.sync("laptop-1")),
        }
        for round in range(ROUNDS):
            # Fresh noise, or Codetta would find that it has the chunks already.
            (scratch / "noise").write_bytes(os.urandom(LARGE_BYTES))
            for system in (*systems, "rclone"):
                progress(f"mount: round {round + 1}, {system}")
                # rclone uploads in the background for long, so it stops before the others run.
                with ExitStack() as own:
                    folder, rest = systems.get(system) or (
                        own.enter_context(_rclone(scratch / f"rclone-{round}", sshd)),
                        os.sync,
                    )
                    for work, taken_ms in _one_round(folder, archive, scratch / "noise", rest):
                        times[work][system].append(taken_ms)
    return [
        _row(work, {system: median(ms) for system, ms in by.items()}) for work, by in times.items()
    ]


def _row(work: str, figures: Figures) -> Row:
    ours = figures.pop("Codetta")
    target, limit = TARGETS[work]
    return Row("On the mount", work, "ms", ours, figures, target, ours <= limit(figures))


def _one_round(
    folder: Path, archive: Path, noise: Path, rest: Callable[[], object]
) -> Iterator[tuple[str, float]]:
    tree, large = folder / "django", folder / "large"
    unpack, find, grep, remove, write, read = TARGETS
    steps: list[tuple[str, bool, list[str | Path]]] = [
        (unpack, False, ["tar", "-C", folder, "--no-same-owner", "-xf", archive]),
        (find, True, ["find", tree, "-printf", "%s\n"]),
        (grep, True, ["grep", "-rc", "def ", tree]),
        (remove, False, ["rm", "-r", tree]),
        (write, False, ["dd", f"if={noise}", f"of={large}", "bs=1M", "status=none"]),
        (read, True, ["dd", f"if={large}", "of=/dev/null", "bs=1M", "status=none"]),
    ]
    for work, is_warm, command in steps:
        rest()
        if is_warm:
            _timed(command)
        yield work, median(_timed(command) for _ in range(3 if is_warm else 1))
    large.unlink()
    rest()


def _timed(command: list[str | Path]) -> float:
    started_s = time.perf_counter()
    subprocess.run(["timeout", "600", *command], check=True, stdout=subprocess.PIPE)
    return (time.perf_counter() - started_s) * 1000


@contextmanager
def _sshfs(scratch: Path, sshd: Sshd) -> Iterator[Path]:
    store, folder = scratch / "sshfs-store", scratch / "sshfs"
    with _mounted(["sshfs", "-f", *sshd.ssh_options, f"127.0.0.1:{store}", folder], store, folder):
        yield folder


@contextmanager
def _rclone(scratch: Path, sshd: Sshd) -> Iterator[Path]:
    store, folder = scratch / "store", scratch / "mount"
    remote = f":sftp,host=127.0.0.1,port={sshd.port},user={sshd.user},key_file={sshd.key}:{store}"
    options = ["--vfs-cache-mode=full", f"--cache-dir={scratch}/cache", "--config=/dev/null"]
    with _mounted(
        ["rclone", "mount", "--log-file=/dev/null", *options, remote, folder], store, folder
    ):
        yield folder


@contextmanager
def _mounted(command: list[str | Path], store: Path, folder: Path) -> Iterator[None]:
    store.mkdir(parents=True)
    folder.mkdir()
    process = subprocess.Popen(command)
    try:
        eventually(folder.is_mount, timeout_s=30)
        yield
    finally:
        subprocess.run(["fusermount3", "-uzq", folder])
        process.terminate()
        process.wait()


if __name__ == "__main__":
    main(run)
