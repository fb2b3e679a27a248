"""`codetta` as its own processes, on the embedded database and broker."""

import io
import os
import re
import shutil
import signal
import socket
import sqlite3
import ssl
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

import pytest
from django.core.management import call_command

from cluster.enrolment import join
from rpc2 import Role, certificates
from tests.demo.harness import CODETTA, PATIENCE_S, eventually, is_running, run
from webadmin.cli import main
from webadmin.site import prepare_site

MANAGE = Path(__file__).parents[2] / "manage.py"


def codetta(state, *arguments, **options):
    return run([*CODETTA, "--state", state, *arguments], **options)


def failure(state, *arguments, **options):
    done = codetta(state, *arguments, check=False, **options)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    return done.stderr


def manage(state, *arguments):
    environment = {**os.environ, "CODETTA_STATE": str(state)}
    environment.pop("DJANGO_SETTINGS_MODULE")
    return run([sys.executable, MANAGE, *arguments], env=environment).stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_alive(url):
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
    try:
        opener = build_opener(ProxyHandler({}), HTTPSHandler(context=trusting))
        with opener.open(f"{url}/healthz", timeout=PATIENCE_S) as response:
            return response.status == 200
    except OSError:
        return False


@contextmanager
def serving(state, url, *arguments):
    command = list(map(str, [*CODETTA, "--state", state, *arguments]))
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            eventually(lambda: is_alive(url) or process.poll() is not None)
            assert process.poll() is None, process.stderr.read()
            yield process
        finally:
            process.terminate()


def children(pid):
    return [int(n) for n in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


@pytest.fixture(scope="module")
def initialised(tmp_path_factory):
    state = tmp_path_factory.mktemp("cli") / "state"
    return state, codetta(state, "init").stdout


@pytest.fixture
def state(initialised, tmp_path):
    return shutil.copytree(initialised[0], tmp_path / "a folder? 100%")


def test_init_shows_the_password_once_and_keeps_everything_private(initialised, state):
    assert re.search(r"Log in as admin with the password \w{20}", initialised[1])
    assert "with the password" not in codetta(state, "init").stdout
    assert {file.stat().st_mode & 0o077 for file in [state, *state.iterdir()]} == {0}


def test_the_migrations_match_the_models(db):
    output = io.StringIO()
    call_command("makemigrations", check=True, dry_run=True, stdout=output)
    assert "No changes" in output.getvalue()


def test_serve_runs_schedules_and_jobs_and_stops_on_a_signal(state):
    url = f"http://127.0.0.1:{free_port()}"
    prepare_site(state, url)
    with serving(state, url, "serve") as process:
        with closing(sqlite3.connect(state / "admin.sqlite3", timeout=PATIENCE_S)) as database:
            database.executescript("DELETE FROM inventory_publication")
            eventually(lambda: database.execute("SELECT * FROM inventory_publication").fetchall())
            script = (
                "from webadmin.jobs.lifecycle import Job, sweep;"
                "Job.objects.create(kind='of-a-newer-release'); sweep()"
            )
            manage(state, "shell", "--no-imports", "-c", script)
            failed = "SELECT error FROM jobs_job WHERE state = 'failed'"
            ((error,),) = eventually(lambda: database.execute(failed).fetchall())
            assert "No job is of kind 'of-a-newer-release'" in error
        parts = children(process.pid)
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_S) == 0
        assert "Traceback" not in process.stderr.read()
    assert len(parts) == 4
    assert not any(map(is_running, parts))


def test_a_member_joins_over_https(state, tmp_path):
    for name, pem in zip(("chain", "key"), certificates.new_authority("web"), strict=True):
        (tmp_path / name).write_bytes(pem)
    url = f"https://127.0.0.1:{free_port()}"
    codetta(state, "init", "--url", url)
    script = (
        "from webadmin.enrolment.admission import Server, issue_token;"
        "print(issue_token(Server.objects.create(name='server-1', addresses=['127.0.0.1:9'])))"
    )
    token = manage(state, "shell", "--no-imports", "-c", script)
    with serving(state, url, "web", "--certificate", tmp_path / "chain", "--key", tmp_path / "key"):
        assert join(token, tmp_path / "server", Role.SERVER).admin_url == url


def test_a_busy_port_is_named(state):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"{address}: address already in use" in failure(state, "serve", "--listen", address)


def test_plain_http_is_for_loopback_only(state):
    assert "loopback only" in failure(state, "init", "--url", "http://admin.example.org")
    assert "loopback only" in failure(state, "web", "--listen", "admin.invalid:8000")


def test_serving_before_init_says_what_to_do(tmp_path):
    assert "run `codetta init`" in failure(tmp_path, "serve")


def test_a_database_url_that_cannot_be_read_is_named(state):
    assert "DATABASE_URL" in failure(state, "worker", env={**os.environ, "DATABASE_URL": "what"})


def test_a_newer_database_is_refused(state):
    with closing(sqlite3.connect(state / "admin.sqlite3")) as database:
        database.executescript("INSERT INTO django_migrations VALUES (NULL, 'jobs', '9999', '')")
    assert "newer release" in failure(state, "worker")


def test_a_database_is_useless_without_its_site_file(state):
    (state / "site.json").unlink()
    assert "sealed with another site.json" in failure(state, "init")


@pytest.mark.parametrize("command", ["init", "serve", "demo"])
def test_without_the_admin_extra_it_says_how_to_get_it(tmp_path, command):
    script = "import sys; sys.modules['django'] = None; from webadmin.cli import main; main()"
    done = run([sys.executable, "-c", script, "--state", tmp_path, command], check=False)
    assert done.returncode == 1
    assert done.stderr.endswith("`codetta[admin]`\n")


def test_every_command_has_an_example():
    for command in (main, *main.commands.values(), *main.commands["demo"].commands.values()):
        assert "Example:" in command.help, command.name
