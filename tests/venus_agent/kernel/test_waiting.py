"""A call that waits holds up nobody else, and always ends."""

import asyncio
import errno
import os
import signal

import pytest

from tests.venus_agent.kernel.server import PATIENCE_S, wait_until


def test_hits_are_answered_while_a_write_waits_with_its_data_intact(server, root, program):
    server.plant(b"other", b"hit" * 1000)
    server.hold("write")
    writer = program("open(path, 'wb', 0).write(b'data' * 1000)", root / "file")
    wait_until(server.held)
    assert (root / "other").read_bytes() == b"hit" * 1000
    (root / ("long name" * 20)).mkdir()
    server.let_go()
    assert writer.wait(PATIENCE_S) == 0
    assert (root / "file").read_bytes() == b"data" * 1000


def test_a_listing_does_not_wait_for_its_entries(server, root):
    server.plant(b"far")
    server.hold("lookup")
    assert os.listdir(root) == ["far"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_waiting_program_can_be_ended(server, root, program, number):
    server.hold("lookup")
    waiter = program("os.stat(path)", root / "slow")
    wait_until(server.held)
    waiter.send_signal(number)
    assert waiter.wait(PATIENCE_S) == -number
    wait_until(lambda: not server.held())


@pytest.mark.parametrize("then_interrupted", [False, True])
def test_a_routine_signal_does_not_fail_a_waiting_call(server, root, program, then_interrupted):
    server.plant(b"slow")
    server.hold("lookup")
    handle = "[signal.signal(n, lambda *_: None) for n in (signal.SIGCHLD, signal.SIGINT)]"
    waiter = program(f"{handle}; os.stat(path)", root / "slow")
    wait_until(server.held)
    waiter.send_signal(signal.SIGCHLD)
    wait_until(lambda: server.requests()["INTERRUPT"])
    waiter.send_signal(signal.SIGINT) if then_interrupted else server.let_go()
    assert waiter.wait(PATIENCE_S) == (errno.EINTR if then_interrupted else 0)


@pytest.mark.parametrize("after_waiting", [False, True])
@pytest.mark.parametrize(
    ("error", "code", "log"),
    [
        (OSError(errno.ETIMEDOUT, "offline"), errno.ETIMEDOUT, []),
        (OSError("no errno"), errno.EIO, ["STATFS failed unexpectedly"]),
        (KeyError("a bug"), errno.EIO, ["STATFS failed unexpectedly"]),
    ],
)
def test_a_failure_reaches_the_program_and_the_mount_lives(server, error, code, log, after_waiting):
    server.fail("statfs", error, after_waiting)
    with pytest.raises(OSError) as raised:
        os.statvfs(server.folder)
    assert (raised.value.errno, server.take_log()) == (code, log)
    assert os.listdir(server.folder) == []


def test_a_wait_cancelled_from_within_still_gets_a_reply(server, root):
    server.fail("statfs", asyncio.CancelledError(), True)
    with pytest.raises(OSError) as raised:
        os.statvfs(root)
    assert raised.value.errno == errno.EIO
