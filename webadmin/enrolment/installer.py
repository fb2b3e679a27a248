"""Installs Codetta on a laptop or a server, joins it to its cluster, and starts it.

    curl -fsSL https://ADMIN/install.py | python3 - laptop https://ADMIN TOKEN

Without a token it upgrades. The admin also runs its steps one by one, over SSH. It stands alone,
and Python 3.8 can read it far enough to say that it is too old. All is kept in one folder:

    releases/BUILD/   a virtual environment for each build
    current           the one in use
    state/, vice.log  a server's volumes, and its log where systemd keeps none
"""

from __future__ import annotations

import argparse
import fcntl
import hashlib
import os
import shutil
import signal
import site
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path

SERVER_FOLDER = ".local/share/codetta/server"
LAPTOP_FOLDER = ".local/share/codetta/laptop"
LEAST_PYTHON = (3, 11)
LEAST_FREE_BYTES = 1 << 30
LOG_LINES = 200

_PATIENCE_S = 60
_LOG_BYTES = 8 << 20
_SYSTEMD_RUNS = Path("/run/systemd/system")
_SYSTEM_UNITS = Path("/etc/systemd/system")
_UNIT = """\
[Unit]
Description=Codetta file server
After=network-online.target

[Service]
ExecStart={command}
Restart=on-failure
RestartSec=5

[Install]
WantedBy={target}
"""


class Stop(Exception):
    """Its message gives the cause and the next step."""


def build_of(wheel: bytes) -> str:
    return hashlib.sha256(wheel).hexdigest()[:12]


def run(*command: object) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(
        words, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", cwd="/"
    )
    if done.returncode:
        lines = (done.stderr or done.stdout).strip().splitlines()[-4:]
        cause = " ".join(lines).removeprefix("error: ")
        raise Stop(cause or f"{words[0]} ended with status {done.returncode}")
    return done.stdout.strip()


def wait_for(condition: Callable[[], bool], failure: str) -> None:
    deadline_s = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline_s:
            raise Stop(failure)
        time.sleep(0.05)


class Installation:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.current = folder / "current"

    def check(self) -> str:
        python = sys.version.split()[0]
        if sys.version_info[:2] < LEAST_PYTHON or sys.platform != "linux":
            raise Stop(
                f"Codetta needs Linux and Python 3.11, and this is {python} on {sys.platform}"
            )
        nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise Stop(f"this user cannot write in {nearest}: choose another folder")
        free_bytes = shutil.disk_usage(nearest).free
        if free_bytes < LEAST_FREE_BYTES:
            raise Stop(f"only {free_bytes >> 20} MB are free in {nearest}, and 1 GB is needed")
        return f"Python {python}, and {free_bytes >> 30} GB free in {nearest}."

    def install(self, wheel: Path, is_offline: bool) -> str:
        """Beside the build in use, which a failure leaves as it is. Gives the build."""
        build = build_of(wheel.read_bytes())
        home = self.folder / "releases" / build
        if (home / "complete").exists():
            return build
        python = home / "bin" / "python"
        try:
            run(sys.executable, "-m", "venv", "--clear", *["--without-pip"] * is_offline, home)
            options = ["--only-binary", ":all:"]
            if is_offline:
                known = [*site.getsitepackages(), site.getusersitepackages()]
                next(home.glob("lib/*/site-packages")).joinpath("host.pth").write_text(
                    "\n".join(known)
                )
                options = ["--no-index", "--no-deps", "--ignore-installed", "--no-compile"]
            run(python, "-m", "pip", "install", "--disable-pip-version-check", *options, wheel)
            run(python, "-m", "cluster.server", "--version")
            (home / "complete").touch()
        except BaseException:
            shutil.rmtree(home, ignore_errors=True)
            raise
        return build

    def switch(self, build: str) -> str:
        """Gives the build that was in use, and keeps it to go back to. Older ones are deleted."""
        previous = self.current.resolve().name if self.current.exists() else build
        link = self.folder / "next"
        link.unlink(missing_ok=True)
        link.symlink_to(Path("releases", build))
        link.replace(self.current)
        for home in (self.folder / "releases").iterdir():
            if previous != build and home.name not in (build, previous):
                shutil.rmtree(home)
        return previous

    def program(self, module: str) -> list[str]:
        if not self.current.exists():
            raise Stop(f"Codetta is not installed in {self.folder}")
        return [str(self.current / "bin" / "python"), "-P", "-m", module]


class Service:
    """`vice serve`: under systemd where this user can have a lasting unit, and else detached."""

    def __init__(self, installation: Installation, may_use_systemd: bool) -> None:
        self._installation = installation
        self._may_use_systemd = may_use_systemd
        self._state = installation.folder / "state"
        self._log = installation.folder / "vice.log"
        self._is_root = os.geteuid() == 0
        self._scope = [] if self._is_root else ["--user"]
        units = _SYSTEM_UNITS if self._is_root else Path.home() / ".config/systemd/user"
        self._unit = units / f"codetta-vice-{build_of(bytes(installation.folder))[:6]}.service"

    def vice(self, *arguments: str) -> list[str]:
        program = self._installation.program("cluster.server")
        return [*program, "--state", str(self._state), *arguments]

    def start(self) -> str:
        if self._pid():
            return "It is running already."
        address = self._state / "address"
        address.unlink(missing_ok=True)
        if self._has_systemd():
            self._start_unit()
            wait_for(address.exists, f"it did not start: see journalctl -u {self._unit.name}")
            return f"Started by systemd, as {self._unit.name}."
        if self._log.exists() and self._log.stat().st_size > _LOG_BYTES:
            self._log.replace(self._log.with_suffix(".log.1"))
        with self._log.open("ab") as log:
            process = subprocess.Popen(
                self.vice("serve"),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                start_new_session=True,
            )
        wait_for(lambda: address.exists() or process.poll() is not None, "it did not start")
        if process.poll() is not None:
            cause = self.logs().rpartition("\n")[2].removeprefix("error: ")
            raise Stop(f"it stopped at once: {cause}")
        return "Started without systemd, so it will not come back by itself after a reboot."

    def stop(self) -> str:
        if self._unit.exists():
            run("systemctl", *self._scope, "disable", "--now", self._unit.name)
        if pid := self._pid():
            os.kill(pid, signal.SIGTERM)
            wait_for(lambda: not self._pid(), f"process {pid} has not stopped")
        return "Stopped."

    def logs(self) -> str:
        if self._unit.exists():
            unit = self._unit.name
            return run("journalctl", *self._scope, "-q", "-n", LOG_LINES, "-u", unit)
        if not self._log.exists():
            return ""
        with self._log.open("rb") as log:
            log.seek(max(0, self._log.stat().st_size - 500 * LOG_LINES))
            return "\n".join(log.read().decode(errors="replace").splitlines()[-LOG_LINES:])

    def check_new(self) -> str:
        if self._installation.folder.exists() and any(self._installation.folder.iterdir()):
            raise Stop(f"{self._installation.folder} is not empty: choose another folder")
        return self._installation.check()

    def erase(self) -> str:
        """Undoes an installation that failed. It never deletes a volume."""
        self.stop()
        if any(self._state.glob("volumes/*")):
            raise Stop(f"{self._state} holds volumes, so it is left as it is")
        self._unit.unlink(missing_ok=True)
        for path in (self._state, self._installation.folder / "releases"):
            shutil.rmtree(path, ignore_errors=True)
        for path in (self._log, self._installation.current):
            path.unlink(missing_ok=True)
        return "What was installed has been removed."

    def _pid(self) -> int:
        """Only while the lock is held, so never that of some later process."""
        try:
            with (self._state / "lock").open() as lock:
                try:
                    fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except BlockingIOError:
                    return int(lock.read().partition(" ")[0] or 0)
        except FileNotFoundError:
            pass
        return 0

    def _has_systemd(self) -> bool:
        if not (self._may_use_systemd and _SYSTEMD_RUNS.is_dir()):
            return False
        try:
            if not self._is_root:  # or the unit would end with this login
                run("loginctl", "--no-ask-password", "enable-linger")
                run("systemctl", "--user", "show-environment")
        except (Stop, OSError):
            return False
        return True

    def _start_unit(self) -> None:
        command = " ".join(map(_for_systemd, self.vice("serve")))
        target = "multi-user.target" if self._is_root else "default.target"
        self._unit.parent.mkdir(parents=True, exist_ok=True)
        self._unit.write_text(_UNIT.format(command=command, target=target))
        run("systemctl", *self._scope, "daemon-reload")
        run("systemctl", *self._scope, "enable", "--now", self._unit.name)


def _for_systemd(word: str) -> str:
    escaped = "".join(
        chr(byte) if 32 <= byte < 127 and byte not in b'"\\' else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'


def fetch_and_install(installation: Installation, url: str, is_offline: bool) -> str:
    print(installation.check(), f"Installing from {url} ...", sep="\n", flush=True)
    proxies: dict[str, str] | None = None if url.startswith("https:") else {}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler(proxies))
    with opener.open(f"{url}/install/wheel", timeout=_PATIENCE_S) as response:
        name, data = Path(response.headers.get_filename("codetta.whl")).name, response.read()
    with tempfile.TemporaryDirectory() as folder:
        wheel = Path(folder, name)
        wheel.write_bytes(data)
        return installation.install(wheel, is_offline)


def set_up_server(installation: Installation, service: Service, options: argparse.Namespace) -> str:
    build = fetch_and_install(installation, options.argument, options.offline)
    service.stop()
    installation.switch(build)
    if options.token:
        run(*service.vice("join", options.token))
    return service.start()


def set_up_laptop(installation: Installation, options: argparse.Namespace) -> str:
    installation.switch(fetch_and_install(installation, options.argument, options.offline))
    link = Path.home() / ".local/bin/venus"
    if not os.path.lexists(link):
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(installation.current / "bin" / "venus")
    if not options.token:
        return "Installed. A Venus that is running takes it up when it is next mounted."
    venus, mount = installation.program("venus_agent"), Path.home() / options.mount
    run(*venus, "join", options.token)
    try:
        run(*venus, "mount", mount)
    except Stop as failure:
        raise Stop(f"joined, but not mounted: {failure}. Then run: {link} mount DIR") from None
    return f"Your files are in {mount}. To mount them at every login, run: {link} autostart"


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("install.py", description="Installs Codetta.")
    parser.add_argument("step", help="laptop or server")
    parser.add_argument("argument", nargs="?", default="", help="the admin's address")
    parser.add_argument("token", nargs="?", default="", help="leave it out to upgrade")
    parser.add_argument("--folder", help="where to install")
    parser.add_argument("--mount", default="coda", help="where a laptop mounts (~/coda)")
    parser.add_argument("--offline", action="store_true", help="use this Python's packages")
    parser.add_argument("--no-systemd", action="store_true", help="start a plain process")
    options = parser.parse_args(arguments)
    usual = LAPTOP_FOLDER if options.step == "laptop" else SERVER_FOLDER
    installation = Installation(Path.home() / (options.folder or usual))
    service = Service(installation, not options.no_systemd)
    steps: dict[str, Callable[[], str]] = {
        "laptop": lambda: set_up_laptop(installation, options),
        "server": lambda: set_up_server(installation, service, options),
        "check": installation.check,
        "check-new": service.check_new,
        "install": lambda: installation.install(Path(options.argument), options.offline),
        "switch": lambda: installation.switch(options.argument),
        "join": lambda: run(*service.vice("join", options.argument)),
        "start": service.start,
        "stop": service.stop,
        "logs": service.logs,
        "erase": service.erase,
    }
    if options.step not in steps:
        parser.error("say laptop or server")
    try:
        print(steps[options.step]())
    except (Stop, OSError) as failure:
        sys.exit(f"error: {failure}")


if __name__ == "__main__":
    main(sys.argv[1:])
