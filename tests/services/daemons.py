"""A PostgreSQL and a RabbitMQ of the tests' own, on loopback. Neither will run as root."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import psycopg
import pytest

from tests.demo.harness import PATIENCE_S, eventually
from webadmin.services.lifetime import end_with


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Daemon:
    """Its folder is not pytest's, which only its owner may enter."""

    def __init__(self):
        self.port = free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="codetta-daemon-"))
        self._processes = []
        self._as_user = {}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
            self._as_user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    def kill(self):
        while self._processes:
            process = self._processes.pop()
            if process.poll() is None:
                self._end(process)
            process.wait(PATIENCE_S)

    def _end(self, process):
        os.killpg(process.pid, signal.SIGKILL)

    def _launch(self, *command, **variables):
        env = {"PATH": "/usr/bin:/bin", "HOME": str(self.folder), "LANG": "C.UTF-8", **variables}
        with (self.folder / "output").open("a") as output:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=self.folder,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=partial(end_with, os.getpid()),
                **self._as_user,
            )
        self._processes.append(process)
        return process

    def _await(self, process, is_ready):
        eventually(lambda: process.poll() is not None or is_ready(), 2 * PATIENCE_S)
        assert process.poll() is None, (self.folder / "output").read_text()


class Postgres(Daemon):
    def __init__(self):
        if not (found := sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))):
            pytest.skip("needs postgresql")
        self._programs = found[-1].parent
        super().__init__()

    def start(self):
        data = "-D", self.folder / "data"
        making = self._launch(self._programs / "initdb", *data, "-N", "-U", "codetta", "-E", "UTF8")
        assert making.wait(PATIENCE_S) == 0, (self.folder / "output").read_text()
        where = "-h", "127.0.0.1", "-p", self.port, "-k", ""
        self._await(self._launch(self._programs / "postgres", *data, *where, "-F"), self._answers)

    def url(self, database="postgres"):
        return f"postgres://codetta@127.0.0.1:{self.port}/{database}"

    def create(self, database):
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {database}")
        return self.url(database)

    def _answers(self):
        try:
            psycopg.connect(self.url()).close()
        except psycopg.OperationalError:
            return False
        return True

    def _end(self, process):
        process.send_signal(signal.SIGQUIT)  # it alone knows its children, and its shared memory


class Rabbit(Daemon):
    PROGRAM = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")

    def __init__(self):
        if not self.PROGRAM.exists():
            pytest.skip("needs rabbitmq-server")
        super().__init__()
        self.url = f"amqp://guest:guest@127.0.0.1:{self.port}//"

    def start(self):
        """Also after `kill`, with the queues that it had."""
        names = {"ERL_EPMD_ADDRESS": "127.0.0.1", "ERL_EPMD_PORT": str(free_port())}
        self._await(self._launch("epmd", **names), lambda: _accepts(names["ERL_EPMD_PORT"]))
        (self.folder / "rabbitmq.conf").write_text(
            f"listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            "distribution.listener.interface = 127.0.0.1\n"
            "disk_free_limit.absolute = 1MB\n"
        )
        server = self._launch(
            self.PROGRAM,
            **names,
            RABBITMQ_NODENAME="codetta@localhost",
            RABBITMQ_DIST_PORT=str(free_port()),
            RABBITMQ_CONF_ENV_FILE=str(self.folder / "absent"),
            RABBITMQ_CONFIG_FILE=str(self.folder / "rabbitmq.conf"),
            RABBITMQ_ENABLED_PLUGINS_FILE=str(self.folder / "plugins"),
            RABBITMQ_PLUGINS_DIR=str(max(Path("/usr/lib/rabbitmq/lib").glob("*/plugins"))),
            RABBITMQ_MNESIA_BASE=str(self.folder / "data"),
            RABBITMQ_LOG_BASE=str(self.folder / "logs"),
            RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS="+S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none "
            "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
        )
        self._await(server, lambda: _accepts(self.port))


def _accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", int(port))) == 0
