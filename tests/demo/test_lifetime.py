"""Starting, stopping and killing the demo itself."""

import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from tests.demo.harness import CODETTA, PATIENCE_S, Demo, eventually, is_running, require_fuse, run
from tests.venus_agent.kernel.unprivileged import unprivileged, user_folder
from webadmin.demo.mounts import is_mounted

SMALL = ("--servers", 1, "--laptops", 1)


def descendants(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for listing in lists for child in listing.read_text().split()]
    return children + [pid for child in children for pid in descendants(child)]


def test_however_it_ends_nothing_is_left_and_the_next_run_finds_the_data(start_demo):
    demo = start_demo(*SMALL)
    mount = demo.mount("laptop-1")
    for number, options in [(signal.SIGINT, ["--direct"]), (signal.SIGKILL, ["--laptops", 2])]:
        (mount / number.name).write_text("kept")
        processes = descendants(demo.process.pid)
        demo.process.send_signal(number)
        assert demo.process.wait(PATIENCE_S) == (0 if number == signal.SIGINT else -number)
        eventually(lambda processes=processes: not any(map(is_running, processes)))
        assert not is_mounted(mount)
        assert not (demo.folder / "demo.json").exists()
        assert "no demo is ready" in demo.order("heal", check=False).stderr
        demo = start_demo(*options)
        if "--direct" in options:
            assert "--direct" in demo.order("link", "laptop-1", "down", check=False).stderr
    assert (demo.mount("laptop-2") / "SIGINT").read_text() == "kept"
    assert (demo.mount("laptop-2") / "SIGKILL").read_text() == "kept"
    demo.process.terminate()
    assert demo.process.wait(PATIENCE_S) == 0
    done = run([*CODETTA, "demo", "--dir", demo.folder, "--servers", 2], check=False)
    assert "has 1 server: leave out --servers" in done.stderr


def test_a_signal_during_start_up_stops_it_cleanly(tmp_path):
    command = [*CODETTA, "demo", "--dir", str(tmp_path), "--port", "0", "--laptops", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            eventually((tmp_path / "state" / "admin" / "site.json").exists)
            processes = descendants(process.pid)
        finally:
            process.terminate()
        assert (process.wait(PATIENCE_S), process.stderr.read()) == (0, b"")
    assert not any(map(is_running, processes))


def test_without_fuse_it_says_how_to_get_it_and_runs_the_rest(start_demo, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os.path\n"
        "exists = os.path.exists\n"
        "os.path.exists = lambda path: path != '/dev/fuse' and exists(path)\n"
    )
    demo = start_demo(*SMALL, env={**os.environ, "PYTHONPATH": str(tmp_path)})
    assert "/dev/fuse is missing: run `sudo modprobe fuse`" in demo.output
    assert demo.pid("laptop-1") is None
    assert demo.api("servers")["items"][0]["state"] == "up"


def test_it_runs_as_an_ordinary_user_and_revives_a_killed_laptop():
    require_fuse()
    with user_folder() as home:
        options = {"command": unprivileged(CODETTA), "env": {**os.environ, "HOME": str(home)}}
        with Demo(home / "my demo", *SMALL, **options) as demo:
            demo.kill("laptop-1")
            demo.order("start", "laptop-1")
            mounts = Path(f"/proc/{demo.process.pid}/mounts").read_text()
            assert mounts.count(f"{home}/my\\040demo/laptop-1 fuse.codetta") == 1
        assert demo.process.returncode == 0
        demo.assert_no_tracebacks()


def test_a_busy_port_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run([*CODETTA, "demo", "--dir", tmp_path, "--port", port], check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert f"port {port}: address already in use; try --port 0" in done.stderr


@pytest.mark.parametrize("name", ["plan.json", "demo.json"])
def test_somebody_elses_file_is_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    done = run([*CODETTA, "demo", "--dir", tmp_path, "--port", 0], check=False)
    assert "choose another --dir" in done.stderr
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "{}")]


@pytest.mark.parametrize(
    "words", ["--servers 0", "--port 70000", "partition server-1", "link a up --delay nan"]
)
def test_wrong_usage_is_status_2(tmp_path, words):
    assert run([*CODETTA, "demo", *words.split(), "--dir", tmp_path], check=False).returncode == 2
