"""A real sshd on loopback, and what the admin is told about it."""

import os
import shutil
import socket
import sys
from contextlib import contextmanager

import pytest

from benchmarks.sshd import Sshd
from webadmin.enrolment.installer import Installation, Service


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def machine(folder):
    """Gives the sshd and the fields of its access. It stops any server that was installed."""
    if not shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin"):
        pytest.skip("needs openssh-server")
    home = folder / "a server's folder"
    with Sshd(folder / "sshd") as sshd:
        access = {
            "hostname": "127.0.0.1",
            "port": sshd.port,
            "username": sshd.user,
            "private_key": sshd.key.read_text(),
            "folder": str(home),
            "python": sys.executable,
            "is_offline": True,
            "uses_systemd": False,
        }
        try:
            yield sshd, access
        finally:
            Service(Installation(home), may_use_systemd=False).stop()
