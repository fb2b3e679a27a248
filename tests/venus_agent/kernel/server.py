"""Serves a `MemoryFileSystem` in a child process, which a test steers through a pipe."""

import asyncio
import inspect
import logging
import logging.handlers
import os
import socket
import stat
import subprocess
import sys
import time
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import uvloop

from tests.venus_agent.kernel.memory import MemoryFileSystem
from venus_agent.kernel import MountError, mount, unmount_folder
from venus_agent.vfs import ROOT_NODE, Caller, Wait

REPOSITORY = Path(__file__).parents[3]
PATIENCE_S = 30


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


class Server:
    """The test's end. Any other attribute is the method of `Controls` with that name."""

    def __init__(self, folder, shared=False):
        self.folder = folder
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-m", __name__, str(theirs.fileno())]
            self.process = subprocess.Popen(command, pass_fds=[theirs.fileno()], cwd=REPOSITORY)
        self._pipe = Connection(ours.detach())
        try:
            self.mount(folder, shared)
        except MountError:
            self.kill()
            raise

    def __getattr__(self, name):
        return partial(self._call, name)

    def _call(self, name, *args):
        self.begin(name, *args)
        return self.result()

    def begin(self, name, *args):
        self._pipe.send((name, args))

    def result(self):
        assert self._pipe.poll(PATIENCE_S), "the server did not answer"
        if isinstance(result := self._pipe.recv(), MountError):
            raise result
        return result

    def children(self):
        listings = Path(f"/proc/{self.process.pid}/task").glob("*/children")
        return [int(pid) for listing in listings for pid in listing.read_text().split()]

    def kill(self):
        self.process.kill()
        self.process.wait(PATIENCE_S)
        self._pipe.close()

    def close(self):
        try:
            self.kill()
        finally:
            unmount_folder(self.folder)


class Controls:
    """The child's end."""

    def __init__(self):
        self.fs = MemoryFileSystem()
        self._gate = asyncio.Event()
        self._held = 0
        self._log = logging.handlers.BufferingHandler(1000)
        logging.getLogger().addHandler(self._log)

    async def mount(self, folder, shared):
        self._session = await mount(folder, shared)
        self._session.serve(self.fs)
        await self._session.ready()

    def session(self, method, *args):
        return getattr(self._session, method)(*args)

    def requests(self):
        return self._session.requests

    def take_log(self):
        records, self._log.buffer = self._log.buffer, []
        return [record.getMessage() for record in records]

    def references(self):
        return {number: node.references for number, node in self.fs.nodes.items()}

    async def handles_after_settling(self):
        await self._session.settle()
        return len(self.fs.handles)

    def plant(self, name, content=b"", mode=stat.S_IFREG | 0o644):
        """Makes or replaces a name in the root, behind the kernel's back."""
        self.fs.nodes[ROOT_NODE].names.pop(name, None)
        caller = Caller(os.getuid(), os.getgid(), 0)
        node = self.fs.make(ROOT_NODE, name, mode, caller, target=content).node
        self.fs.forget(node, 1)
        return node

    def rewrite(self, node, content):
        self.fs.nodes[node].content[:] = content

    def set_uncacheable(self, node):
        self.fs.setxattr(node, b"user.uncacheable", b"", 0)

    def grow_on_lookup_of(self, trigger, node):
        """Within one READDIRPLUS, this outdates an entry before the kernel has seen its node."""
        lookup = self.fs.lookup

        def growing(parent, name):
            if name == trigger:
                self.rewrite(node, b"grown")
                self._session._invalidator.drop_attributes(node)
            return lookup(parent, name)

        self.fs.lookup = growing

    def hold(self, operation, argument=None):
        """Makes the calls of an operation (or those with this argument) wait for `let_go`."""
        original = getattr(self.fs, operation)

        def gated(*args):
            if not self._gate.is_set() and (argument is None or argument in args):
                raise Wait(self._wait_at_gate)
            return original(*args)

        setattr(self.fs, operation, gated)

    async def _wait_at_gate(self):
        self._held += 1
        try:
            await self._gate.wait()
        finally:
            self._held -= 1

    def held(self):
        return self._held

    def let_go(self, after_s=0):
        asyncio.get_running_loop().call_later(after_s, self._gate.set)

    def fail(self, operation, error, after_waiting):
        async def until():
            raise error

        def failing(*_):
            raise Wait(until) if after_waiting else error

        setattr(self.fs, operation, failing)

    def freeze_then_invalidate(self, fifo, name):
        """Stops answering for good, and invalidates a name once the test has written to a fifo."""
        fifo.read_bytes()
        self._session.invalidate_entry(ROOT_NODE, name)
        self._session._invalidator.send()
        time.sleep(10 * PATIENCE_S)


async def _obey(pipe):
    controls, commands = Controls(), asyncio.Queue()

    def receive():
        try:
            commands.put_nowait(pipe.recv())
        except EOFError:
            os._exit(0)

    asyncio.get_running_loop().add_reader(pipe.fileno(), receive)
    while True:
        name, args = await commands.get()
        try:
            result = getattr(controls, name)(*args)
            pipe.send(await result if inspect.isawaitable(result) else result)
        except MountError as error:
            pipe.send(error)


if __name__ == "__main__":
    uvloop.run(_obey(Connection(int(sys.argv[1]))))
