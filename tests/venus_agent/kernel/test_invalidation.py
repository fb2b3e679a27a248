"""The kernel remembers every answer until it is told to forget it."""

import os
import signal
import stat

from tests.venus_agent.kernel.server import PATIENCE_S, wait_until
from venus_agent.vfs import ROOT_NODE


def test_a_warm_tree_costs_only_opens_and_releases(server, root):
    server.plant(b"file", b"content")
    server.plant(b"symlink", b"file", stat.S_IFLNK | 0o777)

    def browse():
        assert [each.stat().st_size for each in os.scandir(root)] == [7, 7]
        assert not (root / "absent").exists()
        fd = os.open(root / "symlink", os.O_RDONLY)
        assert os.read(fd, 100) == b"content"
        os.close(fd)
        server.session("settle")
        return server.requests()

    browse()
    warm = browse()
    assert browse() - warm == {"OPEN": 1, "RELEASE": 1}


def test_a_write_is_one_request(server, root):
    with open(root / "file", "wb", buffering=0) as file:
        file.write(b"first")
        before = server.requests()
        for _ in range(10):
            file.write(b"more")
        assert server.requests() - before == {"WRITE": 10}


def test_names_present_or_absent_are_remembered_until_invalidated(server, root):
    server.plant(b"old", b"1")
    assert (root / "old").read_bytes() == b"1" and not (root / "new").exists()
    server.plant(b"old", b"2")
    server.plant(b"new")
    assert (root / "old").read_bytes() == b"1" and not (root / "new").exists()
    for name in (b"old", b"new", b"never looked up"):
        server.session("invalidate_entry", ROOT_NODE, name)
    server.session("settle")
    assert (root / "old").read_bytes() == b"2" and (root / "new").exists()


def test_pages_targets_and_listings_are_remembered_until_invalidated(server, root):
    def seen():
        return (root / "file").read_bytes(), os.readlink(root / "symlink"), len(os.listdir(root))

    nodes = [server.plant(b"file", b"a"), server.plant(b"symlink", b"a", stat.S_IFLNK | 0o777)]
    assert seen() == (b"a", "a", 2)
    for node in nodes:
        server.rewrite(node, b"b")
    server.plant(b"third")
    assert seen() == (b"a", "a", 2)
    for node in [*nodes, ROOT_NODE]:
        server.session("invalidate_node", node, True)
    server.session("settle")
    assert seen() == (b"b", "b", 3)


def test_attributes_are_dropped_at_once(server, root):
    node = server.plant(b"file")
    assert (root / "file").stat().st_size == 0
    server.rewrite(node, b"grown")
    assert (root / "file").stat().st_size == 0
    server.session("invalidate_node", node, False)
    assert (root / "file").stat().st_size == 5


def test_an_invalidation_that_overtakes_a_reply_is_not_lost(server, root):
    server.grow_on_lookup_of(b"next", server.plant(b"file"))
    server.plant(b"next")
    os.listdir(root)
    server.session("settle")
    assert (root / "file").stat().st_size == 5


def test_nothing_is_remembered_of_an_uncacheable_entry(server, root):
    node = server.plant(b"folder", b"", stat.S_IFDIR | 0o755)
    server.set_uncacheable(node)
    fd = os.open(root / "folder", os.O_RDONLY)
    for size in (1, 2):
        server.rewrite(node, bytes(size))
        assert os.fstat(fd).st_size == size
        before = server.requests()["LOOKUP"]
        assert not os.access("absent", os.F_OK, dir_fd=fd)
        assert server.requests()["LOOKUP"] == before + 1
    os.close(fd)


def test_a_directory_locked_by_a_waiting_call_delays_nothing_else(server, root, program):
    node = server.plant(b"file", b"a")
    assert (root / "file").read_bytes() == b"a"
    server.hold("lookup", b"slow")
    waiter = program("os.access(path, 0)", root / "slow")
    wait_until(server.held)
    server.rewrite(node, b"b")
    server.session("invalidate_entry", ROOT_NODE, b"slow")
    server.session("invalidate_node", node, True)
    wait_until(lambda: (root / "file").read_bytes() == b"b")
    assert not (root / "another").exists()
    server.let_go()
    server.session("settle")
    assert waiter.wait(PATIENCE_S) == 0


def test_a_killed_courier_is_replaced_and_nothing_is_lost(server, root):
    assert not (root / "new").exists()
    server.plant(b"new")
    (courier,) = server.children()
    os.kill(courier, signal.SIGSTOP)
    server.session("invalidate_entry", ROOT_NODE, b"new")
    os.kill(courier, signal.SIGKILL)
    server.session("settle")
    assert (root / "new").exists()
    assert ["died" in message for message in server.take_log()] == [True]


def test_settling_waits_for_more_releases_than_the_kernel_queues_at_once(server, root, program):
    server.plant(b"file")
    code = (
        "import resource as r; r.setrlimit(r.RLIMIT_NOFILE, (4096, 4096)); "
        "[os.open(path, os.O_RDONLY) for _ in range(4000)]; os.kill(os.getpid(), signal.SIGSTOP)"
    )
    holder = program(code, root / "file")
    os.waitpid(holder.pid, os.WUNTRACED)
    server.process.send_signal(signal.SIGSTOP)
    holder.kill()
    holder.wait(PATIENCE_S)
    server.begin("handles_after_settling")
    server.process.send_signal(signal.SIGCONT)
    assert server.result() == 0


def test_settling_waits_for_a_release_held_up_by_read_ahead(server, root):
    server.plant(b"file", bytes(100_000))
    server.hold("read")
    with open(root / "file", "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)
    wait_until(server.held)
    server.let_go(0.2)
    assert server.handles_after_settling() == 0
