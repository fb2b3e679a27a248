import asyncio
import random
from types import NoneType

import msgspec
import pytest

from rpc2 import MAX_MESSAGE_BYTES, LinkDown, Priority, Procedure, Refused, multi_call
from rpc2.limits import MAX_CALLS, MIB
from tests.rpc2.rig import (
    ECHO,
    FETCH,
    LAPTOP,
    REFUSE,
    SERVER,
    SLEEP,
    closing,
    connect,
    download,
    noise,
    simulated,
    upload,
)


@simulated
async def test_calls_go_both_ways_between_known_peers():
    rig, connection = await connect()
    assert await connection.call(ECHO, b"up") == b"up"
    assert await rig.accepted[0].call(ECHO, b"down") == b"down"
    assert (rig.server.echoed, rig.laptop.echoed) == ([b"up"], [b"down"])
    assert (connection.peer, rig.accepted[0].peer) == (SERVER, LAPTOP)


@simulated
async def test_a_handler_knows_its_caller_and_priority():
    rig, connection = await connect()
    who = Procedure(100, "who", NoneType, tuple[str, Priority])

    async def handler(call, request):
        return call.peer.user, call.priority

    rig.server.service.add(who, handler)
    assert await connection.call(who, None, Priority.HOARDING) == ("user-1", Priority.HOARDING)
    with pytest.raises(ValueError, match="both number 100"):
        rig.server.service.add(who, handler)


@simulated
async def test_unknown_fields_are_ignored():
    class Old(msgspec.Struct):
        size: int

    class New(msgspec.Struct):
        size: int
        colour: str

    async def handler(call, request):
        return request.size

    rig, connection = await connect()
    rig.server.service.add(Procedure(100, "old", Old, int), handler)
    assert await connection.call(Procedure(100, "new", New, int), New(7, "red")) == 7


@pytest.mark.parametrize(
    ("procedure", "body", "code", "message"),
    [
        (REFUSE, "over quota", "no", "over quota"),
        (Procedure(999, "missing", int, int), 1, "unknown-procedure", "999"),
        (Procedure(ECHO.number, "echo", int, bytes), 1, "bad-request", "request to echo"),
        (Procedure(ECHO.number, "echo", bytes, int), b"", "bad-reply", "reply from echo"),
        (ECHO, bytes(MAX_MESSAGE_BYTES), "too-large", "limit"),
        (FETCH, MAX_MESSAGE_BYTES, "too-large", "limit"),
    ],
    ids=["handler", "procedure", "request", "reply", "large request", "large reply"],
)
@simulated
async def test_a_refusal_names_its_cause_and_spares_the_connection(procedure, body, code, message):
    _, connection = await connect()
    with pytest.raises(Refused, match=message) as refusal:
        await connection.call(procedure, body)
    assert refusal.value.code == code
    assert await connection.call(ECHO, b"still here") == b"still here"


@simulated
async def test_a_refusal_may_quote_a_name_that_is_not_utf8():
    async def handler(call, name):
        raise Refused("exists", name.decode(errors="surrogateescape"))

    rig, connection = await connect()
    create = Procedure(100, "create", bytes, int)
    rig.server.service.add(create, handler)
    with pytest.raises(Refused, match=r"caf\?"):
        await connection.call(create, b"caf\xe9")


@simulated
async def test_a_handlers_bug_is_logged_and_not_shown_to_the_caller(expect_warning):
    expect_warning(r"(?s)broken failed for laptop-1.*secret")

    async def handler(call, request):
        raise KeyError("secret")

    rig, connection = await connect()
    broken = Procedure(100, "broken", int, int)
    rig.server.service.add(broken, handler)
    with pytest.raises(Refused) as refusal:
        await connection.call(broken, 1)
    assert refusal.value.code == "internal"
    assert "secret" not in str(refusal.value)


@simulated
async def test_handlers_start_in_the_order_sent_even_past_the_limit_of_calls():
    rig, connection = await connect(rate_bps=10e6)
    bodies = [noise(100_000), *(b"%d" % number for number in range(3 * MAX_CALLS))]
    assert await asyncio.gather(*(connection.call(ECHO, body) for body in bodies)) == bodies
    assert rig.server.echoed == bodies


@simulated
async def test_excess_calls_wait_without_holding_up_another_priority():
    rig, connection = await connect()
    calls = asyncio.gather(*(connection.call(SLEEP, 10, Priority.HOARDING) for _ in range(200)))
    await asyncio.sleep(1)
    await connection.call(ECHO, b"")
    assert rig.server.sleeping == MAX_CALLS
    assert await calls == [None] * 200


@simulated
async def test_the_largest_requests_wait_for_room_instead_of_breaking_the_limit():
    _, connection = await connect()
    body = bytes(15 * MIB)
    assert await asyncio.gather(*(connection.call(ECHO, body) for _ in range(4))) == [body] * 4


@simulated
async def test_cancelling_a_call_cancels_its_handler():
    rig, connection = await connect()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(connection.call(SLEEP, 100), 1)
    await asyncio.sleep(1)
    assert (rig.server.cancelled, connection.is_open) == (1, True)


@pytest.mark.parametrize("seed", range(4))
@simulated
async def test_cancelling_at_any_moment_crosses_no_answers_and_leaks_no_room(seed):
    rig, connection = await connect(rate_bps=4e6, delay_s=0.005, seed=seed)
    rng = random.Random(seed)

    async def attempt():
        await asyncio.sleep(rng.uniform(0, 10))
        end = rng.choice([connection, rig.accepted[0]])
        size, priority = rng.choice([1, 900, 30_000]) + rng.randrange(99), rng.choice([*Priority])
        try:
            async with asyncio.timeout(rng.choice([0, 0.01, 0.1, 100]) * rng.random()):
                match rng.randrange(3):
                    case 0:
                        assert await end.call(ECHO, noise(size), priority) == noise(size)
                    case 1:
                        assert await upload(end, 3, size, priority) == 3 * size
                    case 2:
                        assert await download(end, 3, size, priority) == 3 * size
        except TimeoutError:
            return "cancelled"
        return "done"

    assert set(await asyncio.gather(*(attempt() for _ in range(400)))) == {"cancelled", "done"}
    await asyncio.sleep(5)
    calls = asyncio.gather(*(connection.call(SLEEP, 10) for _ in range(MAX_CALLS)))
    await asyncio.sleep(1)
    assert rig.server.sleeping == MAX_CALLS
    await calls


@simulated
async def test_a_lost_connection_fails_every_caller_and_cancels_every_handler():
    rig, connection = await connect()
    calls = [asyncio.create_task(connection.call(SLEEP, 100)) for _ in range(MAX_CALLS + 5)]
    await asyncio.sleep(1)
    rig.set_link(mode="down")
    outcomes = await asyncio.gather(*calls, return_exceptions=True)
    assert {type(outcome) for outcome in outcomes} == {LinkDown}
    assert rig.server.cancelled == MAX_CALLS
    with pytest.raises(LinkDown):
        await connection.call(ECHO, b"")


@simulated
async def test_the_reason_for_closing_reaches_the_peer_as_plain_text():
    rig, connection = await connect()
    call = asyncio.create_task(connection.call(SLEEP, 100))
    rig.accepted[0].close("revoked\x1b[2J")
    with pytest.raises(LinkDown, match=r"server-1 closed the connection: revoked\?\[2J"):
        await call
    await closing(connection)  # a callback added late is still called


@simulated
async def test_a_lost_reply_fails_the_caller_though_the_handler_ran():
    rig, connection = await connect()
    rig.world.lose_next_reply(LAPTOP.name, ECHO)
    await connection.call(SLEEP, 0)
    with pytest.raises(LinkDown):
        await connection.call(ECHO, b"done")
    assert rig.server.echoed == [b"done"]


@simulated
async def test_multi_call_gives_each_connections_outcome_in_order():
    rig, first = await connect()
    closed = await rig.dial()
    closed.close()
    outcomes = await multi_call([closed, first], ECHO, b"x")
    assert (type(outcomes[0]), outcomes[1]) == (LinkDown, b"x")
    assert [refusal.code for refusal in await multi_call([first], REFUSE, "")] == ["no"]


@simulated
async def test_bodies_are_compressed_both_ways():
    _, connection = await connect(rate_bps=64e3)
    before = connection.bytes_sent + connection.bytes_received
    assert await connection.call(ECHO, b"text " * 100_000) == b"text " * 100_000
    assert connection.bytes_sent + connection.bytes_received - before < 400


@simulated
async def test_calls_of_one_turn_share_a_write_and_cost_a_few_bytes_each():
    _, connection = await connect()
    before = connection.bytes_sent
    await asyncio.gather(*(connection.call(ECHO, b"") for _ in range(100)))
    assert connection.bytes_sent - before <= 100 * 6 + 40
