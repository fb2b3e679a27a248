"""One real cluster for all of these tests, as starting one costs more than most tests do."""

import re

import pytest

from tests.demo.harness import Demo, is_running, require_fuse
from tests.mount.laptop import Laptop
from webadmin.demo import orders


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    require_fuse()
    with Demo(tmp_path_factory.mktemp("mounts") / "demo") as demo:
        yield demo


@pytest.fixture
def demo(cluster):
    yield cluster
    orders.send(cluster.folder, orders.Heal())
    for name in ("admin", "server-1", "server-2", "server-3", "laptop-1", "laptop-2"):
        if not is_running(cluster.pid(name)):
            orders.send(cluster.folder, orders.Start(name))
    cluster.assert_no_tracebacks()


@pytest.fixture
def a(demo, request):
    laptop = Laptop(demo, "laptop-1", re.sub(r"\W", "-", request.node.name))
    laptop.sync()
    laptop.folder.mkdir()
    laptop.sync()
    return laptop


@pytest.fixture
def b(demo, a):
    laptop = Laptop(demo, "laptop-2", a.folder.name)
    laptop.sync()
    assert not list(laptop.folder.iterdir())
    return laptop
