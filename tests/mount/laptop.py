"""A laptop of the demo, driven through its sockets so that a step costs no new interpreter."""

import os
import shutil
import stat
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.demo.harness import PATIENCE_S, eventually, run
from venus_agent.control.client import Client
from venus_agent.control.messages import basics
from webadmin.demo import orders


class Laptop:
    """`laptop / "name"` is a path in the test's own folder, on this laptop's mount."""

    def __init__(self, demo, name, folder_name):
        self.name = name
        self.folder = demo.mount(name) / folder_name
        self.state = Path(demo.member(name)["state"])
        self._demo = demo
        self._client = Client(self.state)

    def __truediv__(self, name):
        return self.folder / name

    def run(self, *command, check=True):
        identity = {
            f"GIT_{role}_{field}": value
            for role in ("AUTHOR", "COMMITTER")
            for field, value in (("NAME", self.name), ("EMAIL", f"{self.name}@example.org"))
        }
        env = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1", "LC_ALL": "C", **identity}
        return run(command, check, cwd=self.folder, env=env)

    def sync(self):
        self._client.ask(basics.SYNC, basics.Sync(PATIENCE_S))

    def status(self):
        return self._client.ask(basics.STATUS, None)

    def conflicts(self):
        """Those in the test's folder, by their path from there."""
        every = ((Path(os.fsdecode(c.path)), c) for c in self._client.ask(basics.CONFLICTS, None))
        return {str(p.relative_to(self.folder)): c for p, c in every if self.folder in p.parents}

    def link(self, setting):
        orders.send(self._demo.folder, orders.SetLink(self.name, setting, 0))

    def go_offline(self):
        self.link("down")
        eventually(lambda: self.status().volumes[0].state == "disconnected")

    def kill(self):
        self._demo.kill(self.name)

    def stop(self):
        orders.send(self._demo.folder, orders.Stop(self.name))

    def start(self):
        orders.send(self._demo.folder, orders.Start(self.name))

    def tree(self):
        return tree(self.folder)


def sync(*laptops):
    """Gives every laptop the work of all."""
    for laptop in (*laptops, *laptops[:-1]):
        laptop.sync()


def tree(folder):
    """Each path with the bytes of a file, the target of a link, or None for a directory."""
    return {str(path.relative_to(folder)): _content(path) for path in beneath(folder)}


def beneath(folder):
    for parent, directories, files in os.walk(folder, onerror=_raise):
        yield from (Path(parent, name) for name in directories + files)


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"needs {program}")


@contextmanager
def descriptor(path, flags=os.O_RDONLY):
    """Closing it may fail, as Venus may have been killed."""
    fd = os.open(path, flags, 0o644)
    try:
        yield fd
    finally:
        with suppress(OSError):
            os.close(fd)


def _content(path):
    mode = path.lstat().st_mode
    if stat.S_ISLNK(mode):
        return os.readlink(path)
    return path.read_bytes() if stat.S_ISREG(mode) else None


def _raise(error):
    raise error
