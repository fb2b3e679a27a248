import asyncio
import os

import pytest
from msgspec.structs import replace

from cluster.volume.objects import Kind
from tests.cluster.server.rig import simulated, until
from tests.simulation.laptop import laptops, sync
from tests.venus_agent.transactions.work import copying, executing, run, states
from venus_agent.errors import CommandError
from venus_agent.unsent.discard import discard


async def offline_with_input(rig, servers=1):
    a, b = await laptops(rig, 2, servers=servers)
    await b.mkdir("d")
    await b.write("d/in", b"old")
    await b.write("other", b"other")
    await sync(b, a)
    await a.tree()
    a.venus.servers.set_disconnected(True)
    return a, b


async def reconnect(a, b):
    await b.sync()
    a.venus.servers.set_disconnected(False)
    await sync(a, b)


@simulated
async def test_writes_are_private_until_the_commit(rig):
    a, b = await laptops(rig, 2, servers=3)
    await a.write("old", b"old")
    await a.write("gone", b"gone")
    big = rig.rng.randbytes(400_000)

    async def build(fs):
        await fs.mkdir("d")
        await fs.write("d/scratch", b"never sent")
        await fs.unlink("d/scratch")
        await fs.write("d/new", big, fsync=True)
        await fs.rename("d/new", "old")
        await fs.link("old", "d/link")
        await fs.symlink("old", "s")
        await fs.unlink("gone")
        await fs.rename("d", "e")
        assert await fs.listdir() == ["e", "old", "s"]
        await sync(a, b)
        assert await a.tree() == await b.tree() == {"old": b"old", "gone": b"gone"}

    assert (await run(a, build)).state == "committed"
    await sync(a, b)
    expected = {"e": None, "e/link": big, "old": big, "s": ("link", b"old")}
    assert await a.tree() == await b.tree() == expected
    assert len(a.root.local.log) == 0


async def _read(fs):
    await fs.read("d/in")


async def _stat(fs):
    await fs.stat("d/in")


async def _miss(fs):
    await fs.exists("d/new")


async def _list(fs):
    await fs.listdir("d")


@pytest.mark.parametrize(
    ("access", "changed", "stale"),
    [
        (_read, "d/in", b"d/in"),
        (_stat, "d/in", b"d/in"),
        (_miss, "d/new", b"d/new"),
        (_list, "d/new", b"d"),
        (_read, "d/new", None),
        (_miss, "d/in", None),
        (_list, "d/in", None),
    ],
)
def test_only_a_change_to_what_was_read_invalidates(access, changed, stale):
    @simulated
    async def scene(rig):
        a, b = await offline_with_input(rig)

        async def program(fs):
            await access(fs)
            await fs.write("out", b"result")

        assert (await run(a, program)).state == "pending"
        assert await a.read("out") == b"result"
        await b.write(changed, b"changed")
        await reconnect(a, b)
        (transaction,) = a.venus.transactions.all()
        assert transaction.state == ("to-be-repaired" if stale else "committed")
        assert [each.path for each in transaction.stale] == ([stale] if stale else [])
        assert await a.exists("out") == await b.exists("out") == (not stale)

    scene()


@simulated
async def test_a_rerun_after_reconnection_uses_the_new_input(rig):
    a, b = await offline_with_input(rig, servers=3)
    await run(a, copying("d/in", "mid"), "reexec")
    await run(a, copying("mid", "out"), "reexec")
    await run(a, copying("other", "report"))
    await a.write("plain", b"unrelated")
    await b.write("d/in", b"new")
    programs = {1: copying("d/in", "mid"), 2: copying("mid", "out")}
    a.venus.transactions.execute = lambda w: executing(programs[w.transaction.id])(w)
    await reconnect(a, b)
    assert states(a) == ["resolved", "resolved", "committed"]
    assert [await b.read(name) for name in ("mid", "out", "plain")] == [
        b"new",
        b"new",
        b"unrelated",
    ]
    assert a.venus.transactions.get(1).stale[0].device == "laptop-2"
    assert a.venus.transactions.get(1).invocation.environment == {}


@simulated
async def test_plain_changes_keep_their_order_around_a_transaction(rig):
    a, b = await offline_with_input(rig)
    await a.write("d/in", b"before")
    await run(a, copying("d/in", "out"))
    await a.write("d/in", b"after")
    await a.rename("out", "moved")
    with pytest.raises(CommandError, match="pending transaction"):
        await discard(a.venus, b"out")
    await a.restart()
    await reconnect(a, b)
    assert states(a) == ["committed"]
    assert (await b.read("moved"), await b.read("d/in"), b.conflicts) == (b"before", b"after", [])


@simulated
async def test_a_plain_change_during_a_run_invalidates_it(rig):
    (a,) = await laptops(rig, 1)
    await a.write("in", b"1")
    seen = []

    async def program(fs):
        seen.append(await fs.read("in"))
        if len(seen) == 1:
            await a.write("in", b"2")
        await fs.write("out", await fs.read("in"))

    assert (await run(a, program, "reexec")).state == "committed"
    assert (seen, await a.read("out")) == ([b"1", b"2"], b"2")


@simulated
async def test_edits_to_invalid_results_are_kept_for_repair(rig):
    a, b = await offline_with_input(rig)
    await run(a, copying("d/in", "out"), "abort")
    await a.write("out", b"edited by hand")
    await b.write("d/in", b"new")
    await reconnect(a, b)
    assert states(a) == ["aborted", "to-be-repaired"]
    assert not await b.exists("out")
    assert [each.path for each in a.venus.cache.trash.all()] == [b"out"]
    await a.venus.transactions.repair(2, executing(copying(".codetta/local/out", "out")))
    await sync(a, b)
    assert (states(a)[1], await b.read("out")) == ("repaired", b"edited by hand")


@pytest.mark.parametrize("failure", ["status", "time"])
def test_a_failed_resolver_leaves_the_original_results_for_repair(failure):
    @simulated
    async def scene(rig):
        a, b = await offline_with_input(rig)
        await run(a, copying("d/in", "out"), "resolver", b"/resolver")
        await b.write("d/in", b"new")

        async def resolver(fs):
            await fs.write("out", b"half")
            await asyncio.sleep(1000 if failure == "time" else 0)
            return 3 if failure == "status" else 0

        a.venus.transactions.execute = executing(resolver)
        await reconnect(a, b)
        assert states(a) == ["to-be-repaired"]
        assert not await b.exists("out")
        await a.venus.cache.room.evict_below(1)
        await a.venus.transactions.repair(1, executing(copying(".codetta/local/out", "kept")))
        await sync(a, b)
        assert await b.read("kept") == b"old"

    scene()


@simulated
async def test_work_that_was_removed_again_is_cancelled(rig):
    a, b = await offline_with_input(rig)

    async def clean(fs):
        await fs.unlink("two")

    await run(a, copying("d/in", "one"))
    await run(a, copying("d/in", "two"))
    await a.unlink("one")
    await run(a, clean)
    await b.write("d/in", b"new")
    await reconnect(a, b)
    assert states(a) == ["cancelled"] * 3
    assert await a.tree() == await b.tree() == {"d": None, "d/in": b"new", "other": b"other"}


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ("overwrites", ["cancelled", "committed"]),
        ("replaces", ["cancelled", "committed"]),
        ("appends", ["to-be-repaired", "to-be-repaired"]),
        ("rebuilds", ["cancelled", "to-be-repaired"]),
    ],
)
def test_results_that_are_written_anew_cancel_their_transaction(second, expected):
    async def overwrites(fs):
        await fs.write("out", b"fresh")
        await fs.write("other", b"fresh")

    async def replaces(fs):
        await fs.unlink("out")
        await fs.write("out", b"fresh")
        await fs.write("new", b"fresh")
        await fs.rename("new", "other")

    async def appends(fs):
        await fs.read("out")
        await overwrites(fs)

    async def rebuilds(fs):
        await fs.read("d/in")
        await appends(fs)

    async def first(fs):
        await fs.write("out", await fs.read("d/in"))
        await fs.write("other", b"stale")

    @simulated
    async def scene(rig):
        a, b = await offline_with_input(rig)
        await run(a, first)
        await a.write("between", b"plain")
        programs = (overwrites, replaces, appends, rebuilds)
        await run(a, next(each for each in programs if each.__name__ == second))
        await a.restart()
        await b.write("d/in", b"new")
        await reconnect(a, b)
        assert states(a) == expected
        tree = {"d": None, "d/in": b"new", "between": b"plain", "other": b"other"}
        if "committed" in expected:
            tree |= {"out": b"fresh", "other": b"fresh"}
        assert await a.tree() == await b.tree() == tree

    scene()


@simulated
async def test_a_write_to_a_name_in_conflict_is_not_tried_again(rig):
    a, b = await offline_with_input(rig)
    await a.write("other", b"from a")
    await b.write("other", b"from b")
    await reconnect(a, b)
    transaction = await run(a, copying("d/in", "other"), "reexec")
    assert (transaction.state, transaction.runs) == ("to-be-repaired", 1)
    assert "other is in conflict" in transaction.reason
    await sync(a, b)
    assert (await a.read("other"), await b.read("other")) == (b"from a", b"from b")


@simulated
async def test_without_a_majority_it_waits_and_holds_up_nothing_else(rig):
    a, b = await laptops(rig, 2, servers=3)
    await a.write("in", b"text")
    await sync(a, b)
    for server in rig.servers[1:]:
        await server.stop()
    assert (await run(a, copying("in", "out"))).state == "pending"
    await a.write("plain", b"goes")
    assert "pending" in (await a.venus.sync())[0].reason
    assert rig.servers[0].files() == {"in": b"text", "plain": b"goes"}
    await rig.servers[1].start()
    await until(lambda: states(a) == ["committed"])
    await b.sync()
    assert await b.read("out") == b"text"


async def increment(fs):
    await fs.write("counter", b"%d" % (int(await fs.read("counter")) + 1))


@simulated
async def test_two_laptops_on_different_replicas_lose_no_increment(rig):
    a, b = await laptops(rig, 2, servers=3)
    await a.write("counter", b"0")
    await sync(a, b)
    rig.topology.cut("laptop-2", "server-1")
    await b.restart()
    await b.sync()

    async def count(laptop):
        return [(await run(laptop, increment, "reexec")) for _ in range(50)]

    done = [each for half in await asyncio.gather(count(a), count(b)) for each in half]
    assert a.root.attachment.session.server != b.root.attachment.session.server
    await sync(a, b)
    assert {each.state for each in done} == {"committed"}
    assert any(each.runs > 1 for each in done)
    assert await a.read("counter") == await b.read("counter") == b"100"


@simulated
async def test_a_kill_at_any_moment_of_a_commit_applies_it_once(rig):
    a, b = await laptops(rig, 2, servers=3)
    await a.write("counter", b"0")
    await sync(a, b)
    a.set_link(delay_s=0.01)
    in_doubt = 0
    for step in range(12):
        running = asyncio.create_task(run(a, increment))
        await asyncio.sleep(0.001 + step * 0.004)
        in_doubt += a.venus.transactions.all()[-1].is_in_doubt
        running.cancel()
        await asyncio.wait([running])
        await a.restart()
        await sync(a, b)
        assert await b.read("counter") == b"%d" % (step + 1)
    assert in_doubt
    assert states(a) == ["committed"] * 12


@pytest.mark.parametrize(
    "state", ["running", "to-be-resolved", "resolving", "to-be-repaired", "repairing"]
)
def test_a_kill_in_any_other_state_keeps_the_results(state):
    @simulated
    async def scene(rig):
        a, b = await offline_with_input(rig)
        transactions = a.venus.transactions

        async def stuck(fs):
            await fs.write("out", b"old" if state == "running" else b"half")
            await (await fs.open("open", os.O_CREAT | os.O_WRONLY)).write(b"unclosed")
            await asyncio.sleep(50)

        if state == "running":
            task = asyncio.create_task(run(a, stuck))
        else:
            await run(a, copying("d/in", "out"), "reexec" if "resolv" in state else "manual")
            await b.write("d/in", b"new")
            await reconnect(a, b)
            if state == "resolving":
                transactions.execute = executing(stuck)
            is_repaired = state == "repairing"
            work = transactions.repair(1, executing(stuck)) if is_repaired else asyncio.sleep(0)
            task = asyncio.create_task(work)
        await asyncio.sleep(2)
        assert states(a) == [state]
        disk = a.disk.crash(False)
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
        await a.crash()
        a.disk = disk
        a.start()
        await reconnect(a, b)
        assert states(a) == [state if state == "to-be-resolved" else "to-be-repaired"]
        assert await a.listdir() == await b.listdir() == ["d", "other"]
        kept = {}

        async def look(fs):
            kept.update(await fs.tree(".codetta/local"))

        await a.venus.transactions.repair(1, executing(look))
        assert kept[".codetta/local/out"] == b"old"
        assert kept.get(".codetta/local/open") == (b"unclosed" if state == "running" else None)

    scene()


async def two_volumes(rig):
    a, b = await laptops(rig, 2)
    (root,) = rig.configuration.volumes
    second = replace(root, location=replace(root.location, id=2, name="second"))
    await rig.configure(volumes=(root, second))
    control = await rig.control(rig.servers[0])
    await control.send(control.create("v", kind=Kind.MOUNT_POINT, target=b"2"))
    await sync(a, b)
    await b.write("v/in", b"old")
    await sync(b, a)
    await a.tree()
    a.venus.servers.set_disconnected(True)

    async def both(fs):
        await fs.write("out", b"first")
        await fs.write("v/out", await fs.read("v/in"))

    await run(a, both)
    return a, b


@simulated
async def test_no_volume_commits_unless_all_are_valid(rig):
    a, b = await two_volumes(rig)
    await b.write("v/in", b"new")
    await reconnect(a, b)
    assert states(a) == ["to-be-repaired"]
    assert await a.tree() == await b.tree() == {"v": None, "v/in": b"new"}


@simulated
async def test_a_commit_in_several_volumes_is_finished_after_a_kill(rig):
    a, b = await two_volumes(rig)
    a.set_link(delay_s=0.2)
    a.venus.servers.set_disconnected(False)
    await until(lambda: a.venus.transactions.get(1).is_partly_committed)
    assert states(a) == ["pending"]
    await a.restart()
    await sync(a, b)
    assert states(a) == ["committed"]
    assert (await b.read("out"), await b.read("v/out")) == (b"first", b"old")
