"""An SSH server of our own on loopback, for the peers that need one."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path
from typing import Self


class Sshd:
    def __init__(self, folder: Path) -> None:
        self.user = getpass.getuser()
        self.key = folder / "client_key"
        self._folder = folder
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]

    @property
    def ssh_options(self) -> list[str]:
        settings = (
            f"Port={self.port}",
            f"IdentityFile={self.key}",
            f"UserKnownHostsFile={self._folder / 'known_hosts'}",
            "StrictHostKeyChecking=accept-new",
            "BatchMode=yes",
        )
        return [word for setting in settings for word in ("-o", setting)]

    def __enter__(self) -> Self:
        self._folder.mkdir(parents=True, exist_ok=True)
        host_key = self._folder / "host_key"
        for key in (self.key, host_key):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        if os.geteuid() == 0:
            Path("/run/sshd").mkdir(exist_ok=True)
        settings = self._folder / "sshd_config"
        settings.write_text(
            f"ListenAddress 127.0.0.1:{self.port}\nHostKey {host_key}\nPidFile none\n"
            f"AuthorizedKeysFile {self.key}.pub\nStrictModes no\nPasswordAuthentication no\n"
            "Subsystem sftp internal-sftp\n"
        )
        program = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin") or "sshd"
        self._process = subprocess.Popen([program, "-D", "-q", "-f", settings])
        for _ in range(200):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return self
            time.sleep(0.05)
        self.__exit__()
        raise RuntimeError("sshd did not start")

    def __exit__(self, *_: object) -> None:
        self._process.terminate()
        self._process.wait()
