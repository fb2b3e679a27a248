import asyncio
import contextlib

import pytest

from rpc2 import LinkDown, split_address
from rpc2.emulation import Emulator, LinkState, Mode, Topology, parse_rate
from rpc2.emulation.shaping import Fabric, Pipe
from rpc2.limits import MIB
from tests.rpc2.rig import ECHO, LAPTOP, closing, connect, download, noise, now, simulated, upload
from tests.rpc2.sockets import on_real_loops, serving
from tests.simulation import clock


def test_rates_are_read_in_bits_a_second():
    assert [parse_rate(text) for text in ("300", "9.6k", "2M", "1g")] == [300, 9600, 2e6, 1e9]


@pytest.mark.parametrize("text", ["", "fast", "0", "-1k", "9.6kb", "nan", "inf"])
def test_a_bad_rate_is_refused(text):
    with pytest.raises(ValueError, match="not a rate"):
        parse_rate(text)


@pytest.mark.parametrize("fields", [{"mode": "sideways"}, {"rate_bps": 0}, {"delay_s": -1}])
def test_a_bad_link_is_refused(fields):
    with pytest.raises(ValueError):
        LinkState(**fields)


def test_a_partition_separates_only_the_members_it_names():
    topology = Topology()
    topology.partition([["a", "b"], ["c"]])
    assert [topology.route("a", other) for other in ("b", "c", "admin")] == ["up", "down", "up"]
    with pytest.raises(ValueError, match="two sides"):
        topology.partition([["a"], ["a"]])
    assert topology.groups == [["a", "b"], ["c"]]
    topology.set_link("a", LinkState(Mode.BLACKHOLE))
    topology.heal()
    assert topology.route("a", "c") is Mode.UP


@simulated
async def test_a_members_rate_is_shared_by_its_connections_in_each_direction():
    topology = Topology()
    topology.set_link("a", LinkState(rate_bps=8000, delay_s=0.5))
    fabric, arrived_s = Fabric(topology), {}
    for route in (("a", "b"), ("a", "c"), ("b", "a")):
        pipe = Pipe(fabric, *route, lambda data, route=route: arrived_s.update({route: now()}))
        pipe.send(bytes(1000))
    await asyncio.sleep(10)
    assert arrived_s == pytest.approx({("a", "b"): 1.5, ("a", "c"): 2.5, ("b", "a"): 1.5})
    assert (topology.traffic("a").sent_bytes, topology.traffic("a").received_bytes) == (2000, 1000)


@simulated
async def test_a_blackhole_holds_bytes_and_leaves_no_hole():
    topology, received = Topology(), bytearray()
    topology.set_link("a", LinkState(rate_bps=8000))
    pipe = Pipe(Fabric(topology), "a", "b", received.extend)
    topology.watch(pipe.resume)
    pipe.send(noise(3000))
    await asyncio.sleep(1)
    topology.set_link("a", LinkState("blackhole"))
    pipe.send(b"later")
    await asyncio.sleep(10)
    assert 0 < len(received) <= 1000
    topology.heal()
    assert received == noise(3000) + b"later"


def test_a_simulation_replays_from_its_seed():
    async def story(seed):
        _, connection = await connect(1e6, seed=seed)
        await asyncio.gather(upload(connection, 5, 9000), download(connection, 5, 9000))
        return now(), connection.bytes_sent

    assert clock.run(story(1)) == clock.run(story(1)) != clock.run(story(2))


def test_the_virtual_clock_reports_where_a_run_hangs():
    async def stuck(with_keepalives):
        if with_keepalives:
            await connect()
        await asyncio.Event().wait()

    with pytest.raises(clock.Deadlock, match="stuck"):
        clock.run(stuck(False))
    with pytest.raises(clock.OutOfTime, match="stuck"):
        clock.run(stuck(True), limit_s=100)


def test_an_exception_in_a_callback_fails_a_simulation():
    async def main():
        asyncio.get_running_loop().call_soon(int, "not a number")
        await asyncio.sleep(1)

    with pytest.raises(ValueError, match="not a number"):
        clock.run(main())


@contextlib.asynccontextmanager
async def proxied():
    """Yield a topology, and a function that dials the server through it."""
    emulator = Emulator(Topology())
    emulator.identify("127.0.0.11", "laptop-1")
    with contextlib.closing(emulator):
        async with serving() as server:
            address = await emulator.expose("server-1", server.address)
            credentials = server.authority.credentials(LAPTOP)
            yield emulator.topology, lambda ip="127.0.0.11": server.dial(credentials, address, ip)


@on_real_loops
async def test_the_proxy_carries_and_counts_each_members_bytes():
    async with proxied() as (topology, dial):
        connection = await dial()
        assert await download(connection, 10, MIB) == 10 * MIB
        topology.set_link("laptop-1", LinkState(rate_bps=8e6, delay_s=0.005))
        assert await upload(connection, 2, 50_000) == 100_000
        await connection.ping()
        assert topology.traffic("laptop-1").sent_bytes == connection.bytes_sent
        assert topology.traffic("server-1").sent_bytes == connection.bytes_received


@on_real_loops
async def test_a_partition_resets_connections_and_refuses_new_ones_but_not_the_admins():
    async with proxied() as (topology, dial):
        connection = await dial()
        topology.partition([["laptop-1"], ["server-1"]])
        await closing(connection)
        with pytest.raises(LinkDown):
            await dial()
        assert await (await dial("127.0.0.1")).call(ECHO, b"x") == b"x"
        topology.heal()
        assert await (await dial()).call(ECHO, b"x") == b"x"


@on_real_loops
async def test_the_proxys_blackhole_holds_old_and_new_connections_until_it_ends():
    async with proxied() as (topology, dial):
        connection = await dial()
        topology.set_link("laptop-1", LinkState("blackhole"))
        call, dialling = map(asyncio.create_task, (connection.call(ECHO, b"x"), dial()))
        done, _ = await asyncio.wait([call, dialling], timeout=0.2)
        assert not done
        topology.heal()
        assert await call == await (await dialling).call(ECHO, b"x") == b"x"


@on_real_loops
async def test_the_proxy_passes_a_half_close_after_the_data_before_it():
    async def mirror(reader, writer):
        writer.write(await reader.read())
        writer.close()

    async with await asyncio.start_server(mirror, "127.0.0.1", 0) as server:
        with contextlib.closing(Emulator(Topology())) as emulator:
            emulator.topology.set_link("peer", LinkState(rate_bps=50e6, delay_s=0.005))
            port = server.sockets[0].getsockname()[1]
            address = await emulator.expose("peer", f"127.0.0.1:{port}")
            reader, writer = await asyncio.open_connection(*split_address(address))
            writer.write(noise(200_000))
            writer.write_eof()
            assert await reader.read() == noise(200_000)
            writer.close()


@on_real_loops
async def test_a_proxy_that_would_lead_to_itself_is_refused():
    async with serving() as server:
        pass
    with pytest.raises(ValueError, match="lead to itself"):
        await Emulator(Topology()).expose("server-1", server.address, listen=server.address)


@on_real_loops
async def test_dialling_a_stopped_server_through_the_proxy_fails():
    with contextlib.closing(Emulator(Topology())) as emulator:
        async with serving() as server:
            address = await emulator.expose("server-1", server.address)
        with pytest.raises(LinkDown, match=r"closed|reset"):
            await server.dial(server.authority.credentials(LAPTOP), address)
