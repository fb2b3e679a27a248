"""Installing and running a server through a real sshd."""

import io
import os
import shlex
import socket
import sys
import zipfile
from pathlib import Path

import pytest

from rpc2 import split_address
from tests.demo.harness import run
from tests.webadmin.sshd import free_address, machine
from webadmin.audit.models import AuditEntry
from webadmin.enrolment import installer, release
from webadmin.inventory.models import Server
from webadmin.jobs.models import Job, LogLine
from webadmin.provisioning.models import SshHost


@pytest.fixture
def access(tmp_path):
    with machine(tmp_path) as (_, access):
        yield {**access, "name": "server-1", "addresses": [free_address()]}


@pytest.fixture
def admin_url(live_server, settings):
    settings.ADMIN_URL = live_server.url


@pytest.fixture
def do(api, queue):
    """Runs a job, and gives its error or else its state."""
    call = api()

    def do(kind=None, *, id=None, **arguments):
        id = id or call("POST jobs", {"kind": kind, **arguments})["id"]
        queue.work()
        job = Job.objects.get(pk=id)
        return job.error or job.state

    return do


@pytest.fixture
def install(api, do):
    call = api()

    def install(access):
        host = call("POST ssh-hosts", access)
        trust = {"fingerprint": host["fingerprint"]}
        return do(id=call(f"POST ssh-hosts/{host['name']}/trust", trust)["job"])

    return install


def altered(wheel, name, data):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(wheel.data)) as old, zipfile.ZipFile(packed, "w") as new:
        for each in old.namelist():
            new.writestr(each, old.read(each) + (data if each == name else b""))
    return release.Wheel(wheel.version, packed.getvalue())


@pytest.mark.soak
def test_a_server_is_installed_stopped_started_and_upgraded(
    admin_url, access, install, do, api, monkeypatch
):
    call, wheel, current = api(), release.wheel(), Path(access["folder"], "current")
    assert install(access) == "succeeded"
    assert call("GET servers/server-1")["state"] == "up"
    assert "is listening on" in call.client.get("/servers/server-1/logs/").text
    call("POST vsgs", {"name": "main", "servers": ["server-1"]})
    call("POST volumes", {"name": "root", "vsg": "main"})
    assert do("configure") == "succeeded"
    stop = {"kind": "stop-server", "server": "server-1"}
    assert "only replica of root" in call.refusal("POST jobs", stop)
    assert do(**stop, force=True) == "succeeded"
    assert call("GET servers/server-1")["state"] == "unreachable"
    assert do("start-server", server="server-1") == "succeeded"

    entered = call.client.post("/servers/server-1/ssh/", {**access, "uses_systemd": ""})
    assert "has no SSH access" in call.refusal("POST jobs", {**stop, "force": True})
    call.client.post(entered.url, {"fingerprint": SshHost.objects.get().fingerprint})
    call.client.post("/servers/server-1/restart/", {"force": "on"})
    assert do(id=Job.objects.get(kind="restart-server").pk) == "succeeded"

    fault = b"\nimport sys\nif 'serve' in sys.argv: sys.exit('a faulty release')\n"
    faulty = altered(wheel, "cluster/server/__init__.py", fault)
    monkeypatch.setattr(release, "wheel", lambda: faulty)
    assert "it stopped at once: a faulty release" in do("upgrade", force=True)
    call("POST poll")
    assert (current.resolve().name, call("GET servers/server-1")["state"]) == (wheel.build, "up")
    newer = altered(wheel, "cluster/server/__init__.py", b"\n")
    monkeypatch.setattr(release, "wheel", lambda: newer)
    call.client.post("/servers/_all/upgrade/", {"servers": "server-1", "force": "on"})
    assert do(id=Job.objects.filter(kind="upgrade", state="queued").get().pk) == "succeeded"
    assert current.resolve().name == SshHost.objects.get().build == newer.build
    assert call.items("volumes/root/files") == []

    kept = str([list(model.objects.values()) for model in (SshHost, AuditEntry, Job, LogLine)])
    assert access["private_key"].splitlines()[2] not in kept and "codetta-A" not in kept


def test_a_failed_installation_leaves_nothing_behind(admin_url, access, install):
    with socket.create_server(split_address(access["addresses"][0])):
        assert "address already in use" in install(access).lower()
    assert (Server.objects.count(), os.listdir(access["folder"])) == (0, [])


def test_what_is_wrong_with_a_machine_is_named(access, install, do, api, tmp_path):
    assert "has no program python9" in install({**access, "python": "python9"})
    assert "is not empty" in install({**access, "folder": str(tmp_path)})
    other = tmp_path / "sshd" / "host_key"
    assert "did not accept the key" in install({**access, "private_key": other.read_text()})
    host = SshHost.objects.get()
    assert host.fingerprint in run(["ssh-keygen", "-lf", other]).stdout
    host.host_key = " ".join((tmp_path / "sshd" / "client_key.pub").read_text().split()[:2])
    host.save()
    assert "host key of 127.0.0.1 has changed" in do("provision", server="server-1")
    api()("POST ssh-hosts", access)
    assert "has not been confirmed" in do("provision", server="server-1")
    assert "not the finger" in api().refusal("POST ssh-hosts/server-1/trust", {"fingerprint": ""})
    assert not Server.objects.exists()


def test_the_form_names_the_field_and_never_sends_the_key_back(access, client_of):
    client = client_of("administrator")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for change, field, cause in [
            ({"port": closed.getsockname()[1]}, "hostname", "SSH to 127.0.0.1"),
            ({"hostname": "-o x"}, "hostname", "Give a host name"),
            ({"port": 70000}, "port", "Ensure this value"),
            ({"private_key": "nonsense"}, "private_key", "That is not an Ed25519"),
            ({"private_key": ""}, "private_key", "Give a private key or a password"),
            ({"addresses": "nowhere"}, "addresses", ""),
            ({"folder": "a\nb"}, "folder", "Give one line"),
        ]:
            page = client.post("/servers/_new/over-ssh/", {**access, **change}).text
            assert f'id="id_{field}_error">{cause}' in page
            assert "PRIVATE KEY" not in page
    assert not SshHost.objects.exists()


def test_a_pasted_command_installs_a_copy_that_serves_the_same_wheel(admin_url, api, tmp_path):
    call, folder = api(), tmp_path / "server"
    command = call("POST enrolment/servers", {"name": "s", "addresses": [free_address()]})
    words = shlex.split(command["command"])
    options = ["--offline", "--no-systemd", "--folder", folder]
    source = call.client.get("/install.py").text
    try:
        run([sys.executable, *words[words.index("python3") + 1 :], *options], input=source)
        call("POST poll")
        assert call("GET servers/s")["state"] == "up"
    finally:
        installer.Service(installer.Installation(folder), may_use_systemd=False).stop()
    script = (
        "from webadmin.enrolment import release; print(release.__file__, release.wheel().build)"
    )
    environment = {"DJANGO_SETTINGS_MODULE": "webadmin.settings", "CODETTA_STATE": str(tmp_path)}
    done = run([folder / "current/bin/python", "-c", script], cwd="/", env=environment)
    path, build = done.stdout.split()
    assert (Path(path).is_relative_to(folder), build) == (True, release.wheel().build)


def test_the_wheel_has_every_file_of_the_program_and_no_stray_fixture(settings, tmp_path):
    for name in ("roles.json", "dump.json"):
        (tmp_path / name).write_text("[]")
    settings.FIXTURE_DIRS = [tmp_path]
    packed = set(zipfile.ZipFile(io.BytesIO(release.wheel.__wrapped__().data)).namelist())
    listing = ["git", "ls-files", "rpc2", "cluster", "venus_agent", "webadmin"]
    assert packed >= set(run(listing, cwd=Path(__file__).parents[2]).stdout.split())
    assert {name for name in packed if "/fixtures/" in name} == {"webadmin/fixtures/roles.json"}


def test_under_systemd_a_unit_is_written_enabled_and_disabled(tmp_path, monkeypatch):
    folder, commands = tmp_path / "100% $ure", []
    (folder / "state").mkdir(parents=True)
    (folder / "current").mkdir()

    def systemctl(*words):
        commands.append([word for word in words if word != "--user"][:2])
        if "enable" in words:
            (folder / "state" / "address").touch()

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(installer, "_SYSTEMD_RUNS", tmp_path)
    monkeypatch.setattr(installer, "_SYSTEM_UNITS", tmp_path)
    monkeypatch.setattr(installer, "run", systemctl)
    service = installer.Service(installer.Installation(folder), may_use_systemd=True)
    service.start()
    service.stop()
    (unit,) = tmp_path.rglob("*.service")
    assert '/100%% $$ure/state" "serve"\n' in unit.read_text()
    assert [verb for _, verb in commands[-3:]] == ["daemon-reload", "enable", "disable"]


def test_an_old_python_and_a_full_disk_are_refused(tmp_path, monkeypatch):
    installation = installer.Installation(tmp_path / "not" / "yet")
    monkeypatch.setattr(installer, "LEAST_FREE_BYTES", 1 << 60)
    with pytest.raises(installer.Stop, match="MB are free in"):
        installation.check()
    monkeypatch.setattr(installer, "LEAST_PYTHON", (9, 0))
    with pytest.raises(installer.Stop, match="needs Linux and Python"):
        installation.check()
