"""`venus run` and `venus txn` on real mounts. The whole demo belongs to a user who is not root."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.demo import harness
from tests.venus_agent.kernel.unprivileged import USER_ID, unprivileged, user_folder

A, B = "laptop-1", "laptop-2"
PYTHON = shlex.quote(sys.executable)
MAKEFILE = """\
app: main.o ../lib/libutil.a
\tcc -o app main.o ../lib/libutil.a && echo link >> $(HOME)/steps
main.o: main.c
\tcc -c main.c && echo compile >> $(HOME)/steps
"""


class Desk:
    """Runs shell scripts as the demo's user, in one folder of a laptop's mount."""

    def __init__(self, demo, folder):
        self.demo, self.folder, self.home = demo, folder, demo.folder.parent

    def command(self, laptop, script):
        enter = ["nsenter", "-t", self.demo.process.pid, "-m", "-S", USER_ID, "-G", USER_ID]
        place = self.demo.mount(laptop) / self.folder
        prelude = (
            f"export HOME={self.home} PATH={self.home}/bin:$PATH"
            f" VENUS_STATE={self.demo.member(laptop)['state']}; mkdir -p {place}; cd {place}"
        )
        words = [*(enter if os.geteuid() == 0 else ()), "sh", "-ec", f"{prelude}\n{script}"]
        return list(map(str, words))

    def __call__(self, laptop, script, **options):
        return harness.run(self.command(laptop, script), stdin=subprocess.DEVNULL, **options).stdout

    def fails(self, laptop, script):
        return harness.run(self.command(laptop, script), check=False, stdin=subprocess.DEVNULL)

    def transactions(self, count):
        return json.loads(self(A, "venus txn list --json"))[-count:]


@pytest.fixture(scope="module")
def user_demo():
    harness.require_fuse()
    with user_folder() as home:
        (home / "bin").mkdir()
        for name, module in [("venus", ""), ("smart-make", ".transactions.smart_make")]:
            (home / "bin" / name).write_text(
                f'#!/bin/sh\nexec {PYTHON} -m venus_agent{module} "$@"'
            )
            (home / "bin" / name).chmod(0o755)
        folder = harness.with_schema(home / "demo")
        if os.geteuid() == 0:
            harness.run(["chown", "-R", f"{USER_ID}:{USER_ID}", home])
        command, env = unprivileged(harness.CODETTA), os.environ | {"HOME": str(home)}
        with harness.Demo(folder, "--servers", 1, "--direct", command=command, env=env) as demo:
            demo.order("stop", "admin")
            yield demo
        demo.assert_no_tracebacks()


@pytest.fixture
def desk(user_demo, request):
    return Desk(user_demo, request.node.originalname)


def test_the_story_of_the_thesis(desk):
    if not (shutil.which("cc") and shutil.which("make")):
        pytest.skip("needs gcc and make")
    library = "echo 'int util(){return %d;}' | cc -xc -c -o ~/u.o - && ar rcD lib/libutil.a ~/u.o"
    desk(
        B,
        f"""mkdir lib paper one two; {library % 1}; echo draft > paper/text
        touch -d 2001-01-01 lib/libutil.a
        for d in one two; do
            echo 'int util(); int main(){{return util();}}' > $d/main.c
            printf %s {shlex.quote(MAKEFILE)} > $d/Makefile
        done; venus sync""",
    )
    desk(
        A,
        """test $(id -u) != 0; venus sync; cat */* > /dev/null; venus disconnect
        cd one; venus run --on-conflict reexec -- make
        cd ../two; venus run --resolver smart-make -- make
        cd ../paper; venus run -- wc -c < text > report; rm ~/steps""",
    )
    assert [each["state"] for each in desk.transactions(3)] == ["pending"] * 3
    assert desk(A, "one/app || echo $?; cat paper/report") == "1\n6\n"
    # Its time is older than the binaries', so make alone would never relink.
    desk(B, f"{library % 2}; touch -d 2002-01-01 lib/libutil.a; venus sync")
    desk(A, "venus reconnect; venus sync")
    found = desk.transactions(3)
    assert [each["state"] for each in found] == ["resolved", "resolved", "committed"]
    assert sorted((desk.home / "steps").read_text().split()) == ["compile", "link", "link"]
    script = "venus sync; one/app || echo $?; two/app || echo $?; cat paper/report"
    assert desk(B, script) == "2\n2\n6\n"
    for binary in ("one/app", "two/app"):  # the servers never had another version
        assert json.loads(desk(B, f"venus history --json {binary}")) == []
    assert "libutil.a: its content changed" in desk(A, f"venus txn show {found[0]['id']}")


def test_every_way_of_reading_is_noticed(desk):
    mapping = "import mmap; f = open('mapped'); print(mmap.mmap(f.fileno(), 0, prot=1)[:1])"
    readers = {
        "warm": "cat warm",
        "mapped": f"{PYTHON} -I -S -c {shlex.quote(mapping)}",
        "orphan": "setsid -f sh -c 'sleep 0.3; cat orphan'",
        "absent": "test ! -e absent",
        "listed": "ls listed",
        None: "cat kept",
    }
    desk(B, "mkdir listed; for f in warm mapped orphan kept; do echo old > $f; done; venus sync")
    runs = "; ".join(f"venus run -- {reader}" for reader in readers.values())
    desk(A, f"venus sync; ls -l . listed; cat warm mapped orphan kept; venus disconnect; {runs}")
    desk(
        B, "for f in warm mapped orphan absent listed/f beside; do echo new > $f; done; venus sync"
    )
    desk(A, "venus reconnect; venus sync")
    found = desk.transactions(len(readers))
    assert [each["state"] for each in found] == ["to-be-repaired"] * 5 + ["committed"]
    for name, transaction in zip(filter(None, readers), found, strict=False):
        (stale,) = json.loads(desk(A, f"venus txn show --json {transaction['id']}"))["stale"]
        assert Path(stale["path"]).name == name


def test_streams_signals_and_the_exit_status_pass_through(desk):
    script = "venus run -- sh -c 'cat; echo two >&2; exit 7' > out 2>&1 || echo $?; cat out"
    assert desk(A, f"echo one | {script}") == "7\none\ntwo\n"
    missing = desk.fails(A, "venus run -- no-such-program")
    assert (missing.returncode, "cannot run no-such-program" in missing.stderr) == (127, True)
    command = desk.command(A, "exec venus run -- sh -c 'echo ready; exec sleep 100'")
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"ready\n"
        process.terminate()
        assert process.wait(harness.PATIENCE_S) == -signal.SIGTERM


def test_a_command_is_not_run_where_namespaces_are_forbidden(desk):
    forbid = (
        "echo 1 > /proc/sys/user/max_user_namespaces; exec unshare -U --map-user=1 --map-group=1"
    )
    refused = desk.fails(A, f"unshare -Ur sh -c '{forbid} venus run -- touch ran'")
    assert refused.returncode == 1
    assert "forbids user namespaces" in refused.stderr
    assert desk(A, "ls") == ""


def test_a_stale_run_is_repeated_at_once_or_repaired_by_hand(desk):
    state = desk.demo.member(B)["state"]
    # The other laptop's mount is no part of the transaction.
    overtake = f"echo new > {desk.demo.mount(B) / desk.folder}/in; venus --state {state} sync"
    work = f"cat in > out; if grep -q old in; then {overtake}; fi"
    again = "echo old > in; venus sync; venus --state " + state + " sync"
    assert desk(A, f"{again}; venus run --on-conflict reexec -- sh -c '{work}'; cat out") == "new\n"
    failed = desk.fails(A, f"rm out; {again}; venus run -- sh -c 'mkdir d; cp in d; {work}'")
    assert (failed.returncode, "to-be-repaired" in failed.stderr) == (1, True)
    id = desk.transactions(1)[0]["id"]
    look = f"venus txn repair {id} -- sh -c 'cat in $LOCAL/{desk.folder}/out; touch x; exit 1'"
    assert desk.fails(A, look).stdout == "new\nold\n"
    desk(A, f"venus txn repair {id} --keep local")
    assert desk(B, "venus sync; ls; cat out d/in") == "d\nin\nout\nold\nold\n"


def test_rules_and_the_python_api_start_transactions(desk):
    call = "from venus_agent.transactions import api; print(api.run(['touch', 'b']).state)"
    output = desk(
        A,
        f"""venus txn rules add touch --on-conflict reexec > /dev/null; PATH=$VENUS_STATE/bin:$PATH
        touch a; {PYTHON} -c {shlex.quote(call)}; venus txn rules delete touch; hash -r; touch c""",
    )
    assert output == "committed\n"
    by_rule, by_api = desk.transactions(2)  # the one inside the other was part of it
    assert (by_rule["command"][1:], by_rule["on_conflict"]) == (["a"], "reexec")
    assert by_api["command"] == ["touch", "b"]


def test_a_kill_of_venus_keeps_what_a_running_command_had_written(desk):
    command = desk.command(A, "exec venus run -- sh -c 'echo kept > f; echo ready; read x; cat g'")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes) as process:
        assert process.stdout.readline() == b"ready\n"
        desk.demo.kill(A)
        assert b"Venus stopped" in process.communicate(b"\n", harness.PATIENCE_S)[1]
    desk.demo.order("start", A)
    (transaction,) = desk.transactions(1)
    assert desk(A, "ls") == ""
    desk(A, f"venus txn repair {transaction['id']} --keep local")
    assert desk(B, "venus sync; cat f") == "kept\n"
