"""The everyday commands, as a user types them, and what they say to bad input."""

import dataclasses
import json
import os
import shutil
import signal
import sqlite3
import sys
from contextlib import closing, suppress

import pytest

from cluster import enrolment
from rpc2 import Credentials, certificates
from tests.demo.harness import Demo, eventually, is_running, require_fuse, run
from tests.venus_agent.kernel.unprivileged import USER_ID, unprivileged, user_folder
from venus_agent.control.client import Client, NotRunning
from venus_agent.control.messages.basics import STATUS, WHERE
from webadmin.demo import mounts, orders

VENUS = [sys.executable, "-m", "venus_agent"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Its laptop is stopped, and lends its key to each test."""
    require_fuse()
    with Demo(tmp_path_factory.mktemp("cli") / "demo", "--servers", 1, "--laptops", 1) as demo:
        orders.send(demo.folder, orders.Stop("laptop-1"))
        yield demo


class Venus:
    def __init__(self, folder):
        self.state = folder / "state"
        self.mount = folder / "my files"

    def __call__(self, *arguments, check=True, **options):
        return run([*VENUS, "--state", self.state, *arguments], check, **options)

    def refusal(self, *arguments, **options):
        done = self(*arguments, check=False, **options)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
        return done.stderr

    @property
    def pid(self):
        return Client(self.state).ask(WHERE, None).pid

    def status(self):
        return Client(self.state).ask(STATUS, None)

    def kill(self):
        os.kill(pid := self.pid, signal.SIGKILL)
        eventually(lambda: not is_running(pid))

    def amend(self, **changes):
        enrolment.store(self.state, dataclasses.replace(enrolment.load(self.state), **changes))


def lend_key(cluster, state):
    state.mkdir(0o700)
    shutil.copy(cluster.folder / "state/laptop-1/membership.json", state)


@pytest.fixture
def stranger(tmp_path):
    """A laptop that has not joined."""
    venus = Venus(tmp_path)
    yield venus
    with suppress(NotRunning):
        venus.kill()
    mounts.unmount(venus.mount)


@pytest.fixture
def venus(cluster, stranger):
    lend_key(cluster, stranger.state)
    yield stranger
    orders.send(cluster.folder, orders.Heal())
    with suppress(FileNotFoundError):
        assert "Traceback" not in (stranger.state / "venus.log").read_text()


def test_a_background_mount_stays_disconnected_by_choice_across_a_restart(venus):
    assert (
        venus("mount", "my files", cwd=venus.mount.parent).stdout == f"Mounted at {venus.mount}\n"
    )
    os.listdir(venus.mount)
    venus("disconnect")
    (venus.mount / "by-choice").write_text("kept")
    assert "run `venus reconnect` first" in venus.refusal("sync")
    pid = venus.pid
    assert "1 change kept for the next mount" in venus("unmount").stdout
    assert not mounts.is_mounted(venus.mount) and not is_running(pid)
    venus("mount", venus.mount, "--cache-size", "64M")
    status = json.loads(venus("status", "--json").stdout)
    assert status["cache"]["limit_bytes"] == 64 << 20
    assert [(v["state"], v["pending_records"], v["avsg"]) for v in status["volumes"]] == [
        ("disconnected", 1, [])
    ]
    venus("reconnect")
    venus("sync", "--timeout", 100)
    assert "nothing" in venus("status").stdout
    assert venus("unmount").stdout == ""


def test_a_killed_venus_mounts_again_offline_over_its_dead_mount(venus, cluster):
    """Scenario M7."""
    venus("mount", venus.mount)
    os.listdir(venus.mount)
    orders.send(cluster.folder, orders.SetLink("server-1", "blackhole", 0))
    (venus.mount / "offline").write_text("kept")
    assert "not in sync after 0.2 s, with 1 change unsent" in venus.refusal(
        "sync", "--timeout", 0.2
    )
    venus.kill()
    assert mounts.is_mounted(venus.mount)
    venus("mount", venus.mount)
    assert (venus.mount / "offline").read_text() == "kept"
    venus.kill()
    assert "Venus had died" in venus("unmount").stdout
    assert not mounts.is_mounted(venus.mount)
    assert "nothing to unmount" in venus.refusal("unmount")


def test_a_state_folder_and_a_mount_each_take_one_venus(venus, cluster, tmp_path):
    venus("mount", venus.mount)
    assert f"in use by another Venus (pid {venus.pid})" in venus.refusal(
        "mount", tmp_path / "other"
    )
    second = Venus(tmp_path / "second")
    second.state.parent.mkdir()
    lend_key(cluster, second.state)
    assert "already mounted by a running Venus" in second.refusal("mount", venus.mount)
    assert "nothing to unmount" in second.refusal("unmount")
    (venus.mount / "unharmed").write_text("yes")
    venus("sync")


def test_without_joining_or_mounting_each_command_names_the_next_step(stranger):
    assert "has not joined a cluster" in stranger.refusal("mount", stranger.mount)
    assert "start it with `venus mount DIR`" in stranger.refusal("status")
    assert "token" in stranger.refusal("join", "mistyped")
    assert not stranger.mount.exists()


@pytest.mark.parametrize("words", ["mount x --cache-size 1K", "sync --timeout nan", "nonsense"])
def test_wrong_usage_is_status_2(stranger, words):
    assert stranger(*words.split(), check=False).returncode == 2


def test_a_folder_that_cannot_be_mounted_on_is_refused(venus, tmp_path):
    assert f"would hide {venus.state}" in venus.refusal("mount", tmp_path)
    venus.mount.write_text("a file")
    assert "it is not a folder" in venus.refusal("mount", venus.mount, "--foreground")


def test_missing_fuse_is_explained(venus, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os.path\n"
        "exists = os.path.exists\n"
        "os.path.exists = lambda path: path != '/dev/fuse' and exists(path)\n"
    )
    env = {**os.environ, "PYTHONPATH": str(tmp_path)}
    assert "/dev/fuse is missing: run" in venus.refusal("mount", venus.mount, env=env)


def test_a_newer_cache_is_refused_and_left_alone(venus):
    cache = venus.state / "cache.db"
    with closing(sqlite3.connect(cache)) as database:
        database.execute("CREATE TABLE stored_format AS SELECT 'cache' AS kind, 999 AS version")
    assert "a newer format (999)" in venus.refusal("mount", venus.mount)
    with closing(sqlite3.connect(cache)) as database:
        assert database.execute("SELECT version FROM stored_format").fetchall() == [(999,)]
    assert not mounts.is_mounted(venus.mount)


@pytest.mark.parametrize("trusts_the_server", [False, True])
def test_a_foreign_certificate_is_named_as_the_cause(venus, trusts_the_server):
    ours = enrolment.load(venus.state)
    authority, authority_key = certificates.new_authority("foreign")
    key = certificates.new_key()
    request = certificates.signing_request(key)
    certificate = certificates.issue(authority, authority_key, request, ours.identity, 3600)
    trusted = ours.credentials.authority_pem if trusts_the_server else authority
    venus.amend(credentials=Credentials(trusted, certificate, key))
    venus("mount", venus.mount)
    assert "certificate" in venus.refusal("sync")
    with pytest.raises(TimeoutError):
        os.listdir(venus.mount)


EXPIRE = """
import datetime, pathlib, sys
from webadmin.services.startup import start_django
start_django(pathlib.Path(sys.argv[1]))
from cluster import enrolment
from rpc2 import Role, certificates
from webadmin.authority import issuing
issuing.LIFETIMES[Role.DEVICE] = datetime.timedelta(seconds=-5)
ours = enrolment.load(pathlib.Path(sys.argv[2]))
request = certificates.signing_request(ours.credentials.key_pem)
sys.stdout.buffer.write(issuing.certify(request, ours.identity).pem)
"""


def test_an_expired_certificate_renews_itself_though_the_laptop_thinks_it_good(venus, cluster):
    expired = run(
        [sys.executable, "-c", EXPIRE, cluster.folder / "state/admin", venus.state]
    ).stdout
    ours = enrolment.load(venus.state).credentials
    venus.amend(credentials=Credentials(ours.authority_pem, expired.encode(), ours.key_pem))
    expired_s = enrolment.load(venus.state).identity.expires_s
    venus("mount", venus.mount)
    eventually(lambda: any(volume.avsg for volume in venus.status().volumes))
    assert "must be renewed" in (venus.state / "venus.log").read_text()
    assert enrolment.load(venus.state).identity.expires_s > expired_s + 86400
    (venus.mount / "renewed").write_text("yes")
    venus("sync")


AS_A_USER = """
set -e
trap '"$@" unmount' EXIT
"$@" mount mount
echo "from a user" > mount/unprivileged
"$@" sync
kill -KILL "$(cut -d' ' -f1 state/lock)"
flock state/lock true
"$@" mount mount
stat -c %u mount/unprivileged
cat mount/unprivileged
"""


def test_a_user_who_is_not_root_can_mount(cluster):
    if not shutil.which("fusermount3"):
        pytest.skip("needs fuse3")
    with user_folder() as folder:
        lend_key(cluster, folder / "state")
        for path in folder.rglob("*"):
            os.chown(path, folder.stat().st_uid, folder.stat().st_gid)
        script = ["sh", "-c", AS_A_USER, "sh", *VENUS, "--state", "state"]
        output = run(unprivileged(script), cwd=folder).stdout.splitlines()
    assert output[-2:] == [str(os.geteuid() or USER_ID), "from a user"]
