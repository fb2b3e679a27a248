"""The commands, and strong mode through the real kernel."""

import json
import os
import signal
import subprocess
import sys

import pytest

from tests.demo.harness import Demo, eventually, require_fuse

A = "laptop-1"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    require_fuse()
    with Demo(tmp_path_factory.mktemp("weak") / "demo", "--servers", 1) as demo:
        yield demo
    demo.assert_no_tracebacks()


def test_a_metered_laptop_sends_the_path_that_is_asked_for(demo):
    assert "at `venus sync`" in demo.venus(A, "mode", "metered", demo.mount(A)).stdout
    for name in "asked", "kept":
        (demo.mount(A) / name).write_text(name)
    demo.venus(A, "sync", demo.mount(A) / "asked")
    eventually((demo.mount("laptop-2") / "asked").exists)
    (volume,) = demo.venus_json(A, "status")["volumes"]
    assert (volume["mode"], volume["state"], volume["pending_records"]) == ("metered", "weak", 1)
    assert demo.venus(A, "mode", "--bandwidth", "fast", check=False).returncode == 2


def test_a_strong_call_waits_and_succeeds_if_it_is_interrupted(demo):
    demo.venus(A, "mode", "strong")
    demo.sync(A)
    (demo.mount(A) / "first").mkdir()
    assert demo.venus_json(A, "status")["volumes"][0]["pending_records"] == 0
    program = "import os, signal, sys; signal.signal(2, lambda *_: None); os.mkdir(sys.argv[1])"
    os.kill(demo.pid("server-1"), signal.SIGSTOP)
    try:
        with subprocess.Popen([sys.executable, "-c", program, demo.mount(A) / "second"]) as child:
            eventually(lambda: demo.venus_json(A, "status")["volumes"][0]["pending_records"])
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 0
    finally:
        os.kill(demo.pid("server-1"), signal.SIGCONT)
    assert (demo.mount(A) / "second").is_dir()


def test_advise_asks_and_a_refusal_fails_the_open(demo):
    (demo.mount("laptop-2") / "large").write_bytes(os.urandom(100_000))
    demo.sync("laptop-2", A)
    demo.venus(A, "mode", "auto", "--bandwidth", "9.6k")
    command = [sys.executable, "-m", "venus_agent", "--state", demo.member(A)["state"], "advise"]
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as advise:
        advise.stdout.readline()
        print("n", file=advise.stdin, flush=True)
        with pytest.raises(TimeoutError):
            (demo.mount(A) / "large").read_bytes()
        advise.send_signal(signal.SIGINT)
        assert "A program wants large (97.7 KB, up to 1 min)" in advise.stdout.read()
    assert advise.returncode == 0


def test_a_command_is_traced_and_its_trace_reported(demo, tmp_path):
    script = 'cd "$0"; echo 1 > t; echo 22 > t; cat t; exit 3'
    arguments = "trace", "record", tmp_path / "trace", "--", "sh", "-c", script, demo.mount(A)
    assert demo.venus(A, *arguments, check=False).returncode == 3
    found = json.loads(demo.venus(A, "trace", "report", tmp_path / "trace", "--json").stdout)
    assert (found["cache_high_water_bytes"], found["optimised_log"]["records"]) == (3, 1)
    assert "File exists" in demo.venus(A, *arguments, check=False).stderr
