import os
import subprocess
import sys

import pytest

from tests.venus_agent.kernel.server import PATIENCE_S, Server
from venus_agent.kernel import missing_fuse


@pytest.fixture
def serve(tmp_path):
    """Starts servers, which are killed and unmounted whatever happens."""
    if missing := missing_fuse():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)
    servers = []

    def start(folder=tmp_path / "a mount", shared=False):
        servers.append(Server(folder, shared))
        return servers[-1]

    yield start
    try:
        logs = [each.take_log() for each in servers if each.process.poll() is None]
    finally:
        for each in reversed(servers):
            each.close()
    assert not any(logs)


@pytest.fixture
def server(serve):
    return serve()


@pytest.fixture
def root(server):
    return server.folder


@pytest.fixture
def program():
    """Starts Python on a line of code, with `path` set. It exits with the errno that stops it."""
    started = []

    def start(code, path):
        script = (
            f"import os, signal, sys\npath = sys.argv[1]\ntry: {code}\n"
            "except OSError as error: sys.exit(error.errno)"
        )
        started.append(subprocess.Popen([sys.executable, "-I", "-S", "-c", script, path]))
        return started[-1]

    yield start
    for each in started:
        each.kill()
        each.wait(PATIENCE_S)
