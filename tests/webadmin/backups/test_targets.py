import shutil
import socket
import subprocess
from contextlib import closing
from http.client import HTTPConnection

import pytest

from benchmarks.sshd import Sshd
from tests.webadmin.backups.samples import populate, stored
from tests.webadmin.maintenance.rig import files_of, run_job, succeed
from webadmin.audit.models import AuditEntry
from webadmin.backups.models import Target
from webadmin.backups.repository.cipher import format_key, new_key
from webadmin.backups.repository.store import Location


@pytest.fixture
def admin(client_of):
    return client_of("administrator")


@pytest.fixture
def add(admin):
    def add(**fields):
        body = {"name": "away", **fields}
        return admin.post("/api/v1/backup-targets", body, content_type="application/json").json()

    return add


@pytest.fixture
def sftp(tmp_path):
    if not shutil.which("sshd", path="/usr/sbin"):
        pytest.skip("needs openssh-server")
    with Sshd(tmp_path / "sshd") as sshd:
        shown = subprocess.check_output(["ssh-keygen", "-lf", tmp_path / "sshd/host_key.pub"])
        yield {
            "address": f"sftp://{sshd.user}@127.0.0.1:{sshd.port}{tmp_path}/remote",
            "host_key": shown.split()[1].decode(),
            "secret": sshd.key.read_text(),
        }


@pytest.fixture
def s3(monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("PUT", "/bucket")
        assert connection.getresponse().status == 200
    yield {
        "address": "s3://bucket/codetta",
        "endpoint": f"http://127.0.0.1:{port}",
        "access_key_id": "dummy-id",
        "secret": "dummy-secret",
    }
    server.stop()


@pytest.mark.parametrize("kind", ["sftp", "s3"])
def test_a_remote_target_takes_verifies_prunes_and_gives_back(kind, request, files, add, admin):
    place = request.getfixturevalue(kind)
    absent = place["address"].replace("bucket", "absent").replace("/remote", "/absent/remote")
    assert add(**place | {"address": absent})["detail"].startswith("address: Cannot")
    rule = {"keep_last": 1, "keep_daily": 0, "keep_weekly": 0, "keep_monthly": 0}
    assert add(**place, **rule, encrypt=True)["is_default"]
    succeed("backup")
    populate(files)
    backup = succeed("backup")["backup"]
    assert succeed("prune")["deleted"] == 2
    assert succeed("verify") == {"backups": 2}
    succeed("restore", backup=backup, new_volume="copy")
    with files_of("copy") as copy:
        assert copy.picture() == files.picture()
    secret = place["secret"].strip().splitlines()[-2 if kind == "sftp" else 0]
    pages = ["/api/v1/backup-targets", f"/backups/targets/{Target.objects.get().pk}/edit/"]
    shown = [Target.objects.values(), AuditEntry.objects.values()]
    assert secret not in str([*map(list, shown), *(admin.get(url).text for url in pages)])


def test_a_host_key_must_be_confirmed_and_a_changed_one_is_refused(sftp, files, add, tmp_path):
    asked = add(**sftp | {"host_key": ""})["detail"]
    assert asked.startswith(f"host_key: The server shows the host key {sftp['host_key']}.")
    stranger = (tmp_path / "sshd/host_key").read_text()
    assert "did not accept the key" in add(**sftp | {"secret": stranger})["detail"]
    assert not Target.objects.exists()
    add(**sftp)
    before = stored(tmp_path / "remote")
    Target.objects.update(host_key="SHA256:" + "A" * 43)
    assert "not the pinned one" in run_job("backup").error
    assert stored(tmp_path / "remote") == before


def test_an_unreachable_host_is_named(add):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"sftp://user-1@127.0.0.1:{closed.getsockname()[1]}/backups"
        detail = add(address=address, secret="password-1")["detail"]
    assert detail == f"address: Cannot reach {address}: connection refused."


def test_an_encrypted_target_shows_nothing_and_opens_only_with_its_key(files, add, admin, tmp_path):
    place = {"address": str(tmp_path / "away")}
    url = f"/api/v1/backup-targets/{add(**place, encrypt=True)['id']}"
    files.write(b"telltale", b"telltale")  # too short to be compressed
    succeed("backup")
    for path in stored(tmp_path / "away"):
        assert b"telltale" not in path.read_bytes() and b"root" not in path.read_bytes()
    key = admin.get(f"{url}/key").json()["key"]
    assert add(**place, name="twin", key=key)["detail"] == "address: That is the target away."
    assert admin.delete(url).status_code == 204
    assert add(**place)["detail"].endswith("is encrypted: give its key.")
    assert add(**place, key="ABCD")["detail"].startswith("key: That is not a backup key")
    assert add(**place, key=format_key(new_key()))["detail"].startswith("key: That is not the key")
    add(**place, key=key.lower().replace("-", " "))
    (listed,) = admin.get("/api/v1/backups").json()["items"]
    succeed("restore", backup=listed["id"], new_volume="copy")


def test_a_target_may_move_only_with_its_backups(files, add, admin, tmp_path):
    url = f"/api/v1/backup-targets/{add(address=str(tmp_path / 'away'))['id']}"
    body = {"name": "away", "address": str(tmp_path / "moved")}
    assert admin.put(url, body, content_type="application/json").status_code == 422
    (tmp_path / "away").rename(tmp_path / "moved")
    assert admin.put(url, body, content_type="application/json").status_code == 200
    succeed("backup")


@pytest.mark.parametrize(
    ("location", "fields"),
    [
        (Location("relative/folder"), {"address"}),
        (Location("ftp://127.0.0.1/folder"), {"address"}),
        (Location("sftp://127.0.0.1/folder", secret="s"), {"address"}),
        (Location("sftp://user-1:password@127.0.0.1/folder", secret="s"), {"address"}),
        (Location("sftp://user-1@127.0.0.1:port/folder", secret="s"), {"address"}),
        (Location("s3://bucket"), {"secret", "endpoint", "access_key_id"}),
    ],
)
def test_a_malformed_place_is_refused_before_any_connection(location, fields):
    assert set(location.faults()) == fields
