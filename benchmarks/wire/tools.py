"""Each tool behind one interface: a folder, and a way to bring the other side up to date."""

import os
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.bed import Bed
from benchmarks.namespaces import Namespace, Traffic
from benchmarks.sshd import Sshd

AFTERMATH_S = 7.0
"""What a tool that keeps running says within this time of being done is counted too: for Codetta,
a keepalive and the telemetry that tells of the change."""


@dataclass
class Tool:
    folder: Path
    traffic: Callable[[], Traffic]
    sync: Callable[[], object]
    reconnect: Callable[[], object]
    verify: Callable[[], object]
    """Fails unless the other side has the same tree."""
    disconnect: Callable[[], object] = lambda: None
    set_link: Callable[[float | None], object] = lambda rate_bps: None
    """Only Codetta's bytes depend on the speed of the link."""


@contextmanager
def codetta() -> Iterator[Tool]:
    with Bed() as bed:

        def sync() -> None:
            bed.sync()
            time.sleep(AFTERMATH_S)

        def reconnect() -> None:
            bed.set_connected(True)
            time.sleep(AFTERMATH_S)
            assert bed.status().servers[0].reachable

        def disconnect() -> None:
            bed.set_connected(False)
            time.sleep(1)

        def verify() -> None:
            copy = bed.folder / "copy"
            subprocess.run(["cp", "-r", bed.mount, copy], check=True)
            bed.kill("venus")
            bed.forget_cache()
            bed.start_venus()
            compare(copy, bed.mount)

        traffic = bed.route.laptop.traffic
        yield Tool(bed.mount, traffic, sync, reconnect, verify, disconnect, bed.set_link)


@contextmanager
def rsync() -> Iterator[Tool]:
    def command(source: Path, target: Path, sshd: Sshd) -> list[str]:
        shell = shlex.join(["ssh", "-q", *sshd.ssh_options])
        return ["rsync", "-az", "--delete", "-e", shell, f"{source}/", f"127.0.0.1:{target}/"]

    yield from _over_ssh(command)


@contextmanager
def unison() -> Iterator[Tool]:
    def command(source: Path, target: Path, sshd: Sshd) -> list[str]:
        near, far = (f"UNISON={folder}.state" for folder in (source, target))
        roots = str(source), f"ssh://127.0.0.1/{target}"
        options = "-servercmd", f"env {far} unison", "-sshargs", " ".join(["-C", *sshd.ssh_options])
        return [
            "env",
            near,
            "unison",
            *roots,
            *options,
            "-batch",
            "-silent",
            "-confirmbigdel=false",
        ]

    yield from _over_ssh(command)


@contextmanager
def two_folders(program: str) -> Iterator[tuple[Namespace, Path, Path]]:
    """With this thread in a namespace that has only loopback."""
    if not shutil.which(program):
        raise SystemExit(f"{program} is not installed")
    with tempfile.TemporaryDirectory() as scratch, Namespace() as namespace, namespace.entered():
        namespace.start_counting()
        source, target = Path(scratch, "source"), Path(scratch, "target")
        os.mkdir(source)
        os.mkdir(target)
        yield namespace, source, target


def compare(source: Path, target: Path) -> None:
    subprocess.run(["diff", "-rq", "-x", ".stfolder", source, target], check=True)


def _over_ssh(command: Callable[[Path, Path, Sshd], list[str]]) -> Iterator[Tool]:
    with two_folders("ssh") as (namespace, source, target), Sshd(source.parent / "ssh") as sshd:

        def sync() -> None:
            done = subprocess.run(command(source, target, sshd), capture_output=True, text=True)
            assert not done.returncode, done.stderr

        yield Tool(source, namespace.traffic, sync, sync, lambda: compare(source, target))
