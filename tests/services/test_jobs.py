"""Jobs on real workers: once on the embedded default, and once on PostgreSQL and RabbitMQ."""

import io
import json
import os
import signal
import sqlite3
import subprocess
import tarfile
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import kombu
import psycopg
import pytest

from tests.demo.harness import CODETTA, PATIENCE_S, Demo, eventually, is_running, run
from tests.services.daemons import Postgres, Rabbit
from webadmin.demo.plan import state_of
from webadmin.services.lifetime import end_with

NAMES = [b"caf\xe9", b"two\nlines", b"<script>", b"n" * 255, b"Case", b"case"]


class Plane:
    """A demo, whose admin has a worker, and a second worker beside it."""

    def __init__(self, stack, folder, is_production):
        self.env = {**os.environ, "DATABASE_URL": "", "BROKER_URL": ""}
        self.postgres = self.rabbit = None
        if is_production:
            self.postgres = stack.enter_context(Postgres())
            self.rabbit = stack.enter_context(Rabbit())
            self.env |= {"DATABASE_URL": self.postgres.create("a"), "BROKER_URL": self.rabbit.url}
        options = "--servers", 1, "--laptops", 0, "--direct"
        self.demo = stack.enter_context(Demo(folder / "demo", *options, env=self.env))
        self.state = state_of(self.demo.folder, "admin")
        self._stack = stack
        self.start_worker()

    def start_worker(self):
        self.worker = subprocess.Popen(
            [*CODETTA, "--state", self.state, "worker"],
            env=self.env,
            preexec_fn=partial(end_with, os.getpid()),
        )
        self._stack.callback(self.worker.wait, PATIENCE_S)
        self._stack.callback(self.worker.terminate)

    def codetta(self, *arguments, state=None, **variables):
        command = [*CODETTA, "--state", state or self.state, *arguments]
        return run(command, check=False, env=self.env | variables)

    def sql(self, statement):
        if self.postgres:
            with psycopg.connect(self.env["DATABASE_URL"]) as database:
                database.execute(statement)
        else:
            with closing(sqlite3.connect(self.state / "admin.sqlite3", 30)) as database, database:
                database.execute(statement)

    def raw(self, method, path, body=None):
        info = self.demo.info
        headers = {"Authorization": f"Bearer {info['api_token']}"}
        with closing(HTTPConnection(info["admin_url"].removeprefix("http://"))) as admin:
            admin.request(method, f"/api/v1/{path}", body, headers)
            return admin.getresponse().read()

    def outcome(self, job):
        eventually(lambda: self.demo.api(f"jobs/{job['id']}")["finished_at"])
        job = self.demo.api(f"jobs/{job['id']}")
        assert job["state"] == "succeeded", job["error"]
        return job

    def succeed(self, kind, **arguments):
        return self.outcome(self.demo.api("jobs", {"kind": kind, **arguments}))["result"]

    def count_backups(self):
        """In the database, and on the target."""
        listed = [self.demo.api(f"backups?control_plane={of}")["count"] for of in (False, True)]
        return sum(listed), len(list((self.state / "backups/backups").iterdir()))

    @contextmanager
    def backup_under_way(self):
        """It has taken its snapshot, and is reading an index that has been swapped for a pipe."""
        index = next((self.state / "backups/indexes").iterdir())
        aside = index.rename(self.state / "index")
        os.mkfifo(index)
        job = self.demo.api("jobs", {"kind": "backup", "volume": "root"})

        def open_pipe():
            with suppress(OSError):  # until it has a reader
                return os.open(index, os.O_WRONLY | os.O_NONBLOCK)

        pipe = eventually(open_pipe)
        aside.replace(index)
        try:
            yield self.demo.api(f"jobs/{job['id']}")
        finally:
            os.close(pipe)


@pytest.fixture(scope="module")
def planes(tmp_path_factory):
    with ExitStack() as stack:
        made = {}

        def get(name):
            if name not in made:
                stack.close()
                made.clear()
                made[name] = Plane(stack, tmp_path_factory.mktemp(name), name == "production")
                made[name].succeed("backup")
            return made[name]

        yield get


@pytest.fixture(scope="module", params=["embedded", "production"])
def plane(request, planes):
    return planes(request.param)


@pytest.fixture
def production(planes):
    return planes("production")


def test_every_kind_of_job_runs_and_names_keep_their_bytes(plane):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", encoding="utf-8") as tar:
        for name in [*NAMES, b"../caf\xe9"]:
            info = tarfile.TarInfo(name.decode(errors="surrogateescape"))
            info.size = len(name)
            tar.addfile(info, io.BytesIO(name))
    reply = plane.raw("POST", "imports?volume=root&path=odd&skip_bad=true", buffer.getvalue())
    job = plane.outcome(json.loads(reply))
    assert plane.demo.api(f"jobs/{job['id']}/log")["items"][0]["message"].startswith("../caf\\xe9")
    for kind in ("resolve", "scrub", "snapshot"):
        assert plane.succeed(kind, volume="root")["volumes"][0]["volume"] == "root"
    backup = plane.succeed("backup", volume="root")["backup"]
    plane.succeed("restore", backup=backup, new_volume="copy", mount_at="/restored")
    exported = plane.raw("GET", f"backups/{plane.succeed('backup', volume='copy')['backup']}/tar")
    with tarfile.open(fileobj=io.BytesIO(exported), encoding="utf-8") as tar:
        found = {m.name: tar.extractfile(m).read() for m in tar if m.isreg()}
    assert found == {f"copy/odd/{n.decode(errors='surrogateescape')}": n for n in NAMES}
    assert plane.succeed("verify")["backups"] == plane.count_backups()[0]
    plane.succeed("prune")


def test_a_worker_killed_in_mid_backup_loses_no_job_and_completes_none_twice(plane):
    before, _ = plane.count_backups()
    with plane.backup_under_way() as job:
        pid = int(job["worker"].rpartition(":")[2])
        supervisor = int(Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[1])
        assert supervisor in (plane.worker.pid, plane.demo.pid("admin"))
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: not is_running(supervisor))
    if supervisor == plane.worker.pid:
        plane.start_worker()
    else:
        plane.demo.order("start", "admin")
    plane.sql("UPDATE jobs_job SET heartbeat_at = '2000-01-01' WHERE state = 'running'")
    assert plane.outcome(job)["attempt"] == 2
    assert plane.count_backups() == (before + 2, before + 2)


def test_the_doctor_finds_all_well(plane):
    eventually(lambda: plane.demo.api("jobs?state=queued")["count"] == 0)
    done = plane.codetta("doctor", "--json", "--timeout", PATIENCE_S)
    findings = json.loads(done.stdout)
    assert (done.returncode, {finding["verdict"] for finding in findings}) == (0, {"ok"}), findings
    checks = {"database", "broker", "workers", "scheduler", "certificates", "servers", "backups"}
    assert {finding["check"] for finding in findings} == checks


def test_events_reach_a_queue_that_is_bound_to_their_topic(production):
    with kombu.Connection(production.rabbit.url) as connection:
        exchange = kombu.Exchange("codetta.events", "topic")
        queue = kombu.Queue("listener", exchange, "job.*.scrub", exclusive=True)(connection)
        queue.declare()
        production.succeed("resolve", volume="root")
        production.succeed("scrub", volume="root")
        event = eventually(lambda: queue.get(no_ack=True)).decode()
    assert (event["topic"], event["title"]) == ("job.succeeded.scrub", "Scrub root")


def test_a_restarted_broker_loses_no_job_and_completes_none_twice(production):
    before, _ = production.count_backups()
    with production.backup_under_way() as running:
        production.rabbit.kill()
        unsent = production.demo.api("jobs", {"kind": "backup", "volume": "root"})
        findings = json.loads(production.codetta("doctor", "--json").stdout)
        assert {"check": "broker", "verdict": "failed"}.items() <= findings[1].items()
        production.rabbit.start()
    assert [production.outcome(job)["attempt"] for job in (running, unsent)] == [1, 1]
    assert production.count_backups() == (before + 4, before + 4)


def test_a_lost_database_is_recovered_and_catches_up_with_the_servers(production, tmp_path):
    backup = production.succeed("backup", volume="root")["backup"]
    production.succeed("restore", backup=backup, new_volume="made-since")
    url = production.postgres.create("b")
    arguments = "recover", production.state / "backups"
    done = production.codetta(*arguments, state=tmp_path, DATABASE_URL=url)
    assert "The volume made-since is new here." in done.stdout, done.stderr
    volumes = "SELECT id, name FROM inventory_volume ORDER BY id"
    with psycopg.connect(url) as new, psycopg.connect(production.env["DATABASE_URL"]) as old:
        assert new.execute(volumes).fetchall() == old.execute(volumes).fetchall()
        assert new.execute("SELECT nextval('inventory_volume_id_seq')").fetchone()[0] > 1000
