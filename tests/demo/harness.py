"""A real `codetta demo` for tests. The fixtures here are available to every test.

    def test_a_save_travels(demo):
        (demo.mount("laptop-1") / "a").write_text("x")
        demo.sync("laptop-1", "laptop-2")

`demo` is shared by a module's tests, and healed and revived after each: work in a folder of your
own. `start_demo(*options)` gives a test demos to itself.
"""

import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import pytest

from webadmin.demo import mounts, orders
from webadmin.services.lifetime import end_with

PATIENCE_S = 120
CODETTA = [sys.executable, "-m", "webadmin"]

_CHECKOUT = Path(__file__).parents[2]


def eventually(condition, timeout_s=PATIENCE_S):
    """Waits until `condition()` gives something true, and returns that."""
    deadline_s = time.monotonic() + timeout_s
    while not (outcome := condition()):
        assert time.monotonic() < deadline_s, f"still {outcome!r} after {timeout_s} s"
        time.sleep(0.05)
    return outcome


def run(command, check=True, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE_S * 2, **options
    )
    assert not (check and done.returncode), f"{command} gave {done.returncode}: {done.stderr}"
    return done


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] not in "ZX"
    except OSError:
        return False


def require_fuse():
    from venus_agent.kernel import missing_fuse

    if missing := missing_fuse():
        pytest.skip(f"needs fuse3: {missing}")


def with_schema(folder):
    """Gives a new demo's folder an empty database that is migrated already, to save seconds.

    A demo that is not made by the fixtures here migrates its own.
    """
    database = folder / "state" / "admin" / "admin.sqlite3"
    if folder.exists():
        return folder
    sources = [*sorted(_CHECKOUT.glob("webadmin/*/migrations/*.py")), _CHECKOUT / "constraints.txt"]
    key = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    kept = _CHECKOUT / ".pytest_cache" / f"schema-{key}.sqlite3"
    database.parent.mkdir(0o700, parents=True)
    if kept.exists():
        shutil.copy(kept, database)
        return folder
    settings = {
        "CODETTA_STATE": str(database.parent),
        "DJANGO_SETTINGS_MODULE": "webadmin.settings",
    }
    run([sys.executable, "-m", "django", "migrate"], env=settings, umask=0o077)
    kept.parent.mkdir(exist_ok=True)
    Path(shutil.copy(database, kept.with_suffix(f".{os.getpid()}"))).replace(kept)
    return folder


class Demo:
    """As a context manager, it starts the demo and always stops and unmounts it."""

    def __init__(self, folder, *options, command=CODETTA, env=None):
        self.folder = Path(os.path.realpath(folder))
        self.process = None
        self._command = [*command, "demo", "--dir", self.folder, "--port", 0, *options]
        self._env = env
        self._output = self.folder.with_name(f"{self.folder.name}.out")

    def __enter__(self):
        with self._output.open("w") as output:
            self.process = subprocess.Popen(
                list(map(str, self._command)),
                stdout=output,
                stderr=output,
                env=self._env,
                preexec_fn=partial(end_with, os.getpid()),
            )
        try:
            eventually(lambda: "Ctrl-C stops" in self.output or self.process.poll() is not None)
            assert self.process.poll() is None, self.output
        except BaseException:
            self.__exit__()
            print(self.logs())
            raise
        return self

    def __exit__(self, *_):
        try:
            self.process.terminate()
            self.process.wait(PATIENCE_S)
        finally:
            self.process.kill()
            for folder in self.folder.glob("laptop-*"):
                mounts.unmount(folder)

    @property
    def output(self):
        return self._output.read_text()

    @property
    def info(self):
        """`demo.json`, as it is now."""
        return json.loads((self.folder / "demo.json").read_text())

    def member(self, name):
        info = self.info
        return next(m for m in info["servers"] + info["laptops"] if m["name"] == name)

    def pid(self, name):
        return self.info["admin_pid"] if name == "admin" else self.member(name)["pid"]

    def mount(self, laptop):
        return Path(self.member(laptop)["mount"])

    def logs(self):
        logs = sorted((self.folder / "logs").glob("*.log"))
        return "".join(f"--- {log.name}\n{log.read_text(errors='replace')}" for log in logs)

    def order(self, *arguments, check=True):
        """Runs `codetta demo ARGUMENTS`, such as "link", "laptop-1", "down"."""
        return run([*CODETTA, "demo", *arguments, "--dir", self.folder], check)

    def venus(self, laptop, *arguments, check=True, **options):
        state = self.member(laptop)["state"]
        command = [sys.executable, "-m", "venus_agent", "--state", state, *arguments]
        return run(command, check, **options)

    def venus_json(self, laptop, *arguments):
        return json.loads(self.venus(laptop, *arguments, "--json").stdout)

    def vice(self, server, *arguments, check=True):
        state = self.member(server)["state"]
        return run([sys.executable, "-m", "cluster.server", "--state", state, *arguments], check)

    def sync(self, *laptops):
        for laptop in laptops:
            self.venus(laptop, "sync", "--timeout", PATIENCE_S)

    def kill(self, name):
        """SIGKILL. `order("start", name)` revives it."""
        pid = self.pid(name)
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: not is_running(pid))

    def api(self, path, body=None, method=None):
        """Calls `/api/v1/PATH` as the administrator; with a body, by POST."""
        info = self.info
        headers = {"Authorization": f"Bearer {info['api_token']}"}
        host = info["admin_url"].removeprefix("http://")
        with closing(HTTPConnection(host, timeout=PATIENCE_S)) as admin:
            payload = None if body is None else json.dumps(body)
            admin.request(
                method or ("POST" if payload else "GET"), f"/api/v1/{path}", payload, headers
            )
            response = admin.getresponse()
            text = response.read()
        assert response.status < 300, f"{path} gave {response.status}: {text}"
        return json.loads(text or "null")

    def job(self, kind, **arguments):
        """Runs a job to its end, and returns it."""
        path = f"jobs/{self.api('jobs', {'kind': kind, **arguments})['id']}"
        eventually(lambda: self.api(path)["finished_at"])
        return self.api(path)

    def restore(self):
        """Heals the links, and starts whatever is not running."""
        orders.send(self.folder, orders.Heal())
        info = self.info
        for name in ["admin", *(member["name"] for member in info["servers"] + info["laptops"])]:
            if not is_running(self.pid(name)):
                orders.send(self.folder, orders.Start(name))

    def assert_no_tracebacks(self):
        text = self.output + self.logs()
        assert not re.search(r"^Traceback", text, re.MULTILINE), text


@pytest.fixture(scope="module")
def module_demo(tmp_path_factory):
    require_fuse()
    with Demo(with_schema(tmp_path_factory.mktemp("cluster") / "demo")) as demo:
        yield demo
    demo.assert_no_tracebacks()


@pytest.fixture
def demo(module_demo):
    """Three servers and two laptops."""
    yield module_demo
    module_demo.restore()


@pytest.fixture
def start_demo(tmp_path):
    """Called again after the first has stopped, it finds the same folder."""
    with ExitStack() as stack:

        def start(*options, **keywords):
            if "--laptops" not in options or int(options[options.index("--laptops") + 1]):
                require_fuse()
            demo = Demo(with_schema(tmp_path / "demo"), *options, **keywords)
            stack.callback(demo.assert_no_tracebacks)
            return stack.enter_context(demo)

        yield start
