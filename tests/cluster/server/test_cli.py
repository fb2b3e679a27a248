"""The `vice` command, as a real process on real TLS and a real disk."""

import asyncio
import json
import random
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest

from cluster import enrolment
from cluster.protocol.configuration import Configuration, VolumeLocation, VolumeSettings
from cluster.protocol.control import CONFIGURE
from rpc2 import Credentials, Identity, Role, TlsNetwork, certificates
from tests.cluster.server.rig import OPEN_ACL, VOLUME, Client

TEXT = b"worth keeping"


class Installation:
    def __init__(self, folder):
        self.folder = folder
        self.processes = []
        self._authority = certificates.new_authority("test")
        credentials = self._credentials(Identity(Role.SERVER, "server-1"))
        enrolment.store(folder, enrolment.Membership(credentials, "", listen="127.0.0.1:0"))

    def _credentials(self, identity):
        key = certificates.new_key()
        request = certificates.signing_request(key)
        certificate = certificates.issue(*self._authority, request, identity, 86400)
        return Credentials(self._authority[0], certificate, key)

    def command(self, *arguments):
        return [sys.executable, "-m", "cluster.server", "--state", self.folder, *arguments]

    def run(self, *arguments):
        return subprocess.run(self.command(*arguments), capture_output=True, text=True, timeout=120)

    def serve(self):
        process = subprocess.Popen(self.command("serve"), stderr=subprocess.PIPE, text=True)
        self.processes.append(process)
        line = process.stderr.readline()
        assert "listening on" in line
        return process, line.split()[-1]

    async def fill(self, address):
        world = SimpleNamespace(network=lambda identity: TlsNetwork(self._credentials(identity)))
        rig = SimpleNamespace(rng=random.Random(0), world=world, _connections=[])
        admin = Client(rig, Identity(Role.CONTROL, "control"))
        await admin.dial(SimpleNamespace(address=address, name="server-1"))
        vsg = ("server-1",)
        volume = VolumeSettings(VolumeLocation(VOLUME, "root", vsg), OPEN_ACL, founders=vsg)
        await admin.call(CONFIGURE, Configuration(1, VOLUME, (), (volume,), ()))
        await admin.write("a", TEXT)
        admin.connection.close()


@pytest.fixture
def vice(tmp_path):
    installation = Installation(tmp_path)
    yield installation
    for process in installation.processes:
        process.kill()
        process.communicate()


def assert_fails(result, cause):
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1), result.stderr
    assert cause in result.stderr


def test_a_server_reports_on_itself_running_and_stopped(vice):
    process, address = vice.serve()
    asyncio.run(vice.fill(address))
    running = json.loads(vice.run("status", "--json").stdout)
    assert running["running"] and running["replicas"][0]["used_bytes"] == len(TEXT)
    for command in "serve", "check":
        assert_fails(vice.run(command), f"in use by another vice (pid {process.pid})")
    process.send_signal(signal.SIGTERM)
    assert (process.wait(60), process.stderr.read()) == (0, "")
    assert json.loads(vice.run("status", "--json").stdout)["replicas"] == running["replicas"]
    assert "server-1 is stopped" in vice.run("status").stdout


def test_check_passes_after_a_kill_and_finds_a_damaged_chunk(vice):
    process, address = vice.serve()
    asyncio.run(vice.fill(address))
    process.kill()
    process.wait()
    result = vice.run("check")
    assert result.returncode == 0 and "root: 1 chunk" in result.stdout
    (pack,) = (vice.folder / "volumes/1/packs").iterdir()
    pack.write_bytes(pack.read_bytes().replace(b"keep", b"lose"))
    result = vice.run("check", "--json")
    assert_fails(result, "damage in root")
    assert json.loads(result.stdout)[0]["lost_chunks"] == 1


def test_a_busy_port_gets_one_clear_line(vice):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert_fails(vice.run("serve", "--listen", address), f"cannot listen on {address}")
    assert vice.run("serve", "--listen", "nowhere").returncode == 2


def test_a_folder_that_has_not_joined_is_told_how_to(vice):
    (vice.folder / "membership.json").unlink()
    assert_fails(vice.run("serve"), "run `join`")
    assert_fails(vice.run("join", "mistyped"), "token")
