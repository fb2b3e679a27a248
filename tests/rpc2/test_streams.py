import asyncio
from types import NoneType

import pytest

from rpc2 import MAX_PART_BYTES, LinkDown, Priority, Procedure, Refused
from rpc2.limits import MAX_STREAM_BYTES, MIB
from tests.rpc2.rig import (
    DOWNLOAD,
    REFUSE,
    UPLOAD,
    connect,
    download,
    noise,
    simulated,
    timed,
    upload,
)

CUSTOM = Procedure(100, "custom", NoneType, NoneType)


@simulated
async def test_parts_keep_their_order_and_bounds_both_ways():
    async def mirror(call, request):
        async for part in call.receive():
            await call.send(part)

    rig, connection = await connect()
    rig.server.service.add(CUSTOM, mirror)
    parts = [b"a", b"", noise(MAX_PART_BYTES), b"b", noise(1025)]
    async with connection.stream(CUSTOM, None) as stream:
        for part in parts:
            await stream.send(part)
        stream.finish()
        assert [part async for part in stream.receive()] == parts
        await stream.reply()


@simulated
async def test_an_oversized_part_is_refused_before_it_is_sent():
    _, connection = await connect()
    async with connection.stream(UPLOAD, 0) as stream:
        with pytest.raises(ValueError, match="over the limit"):
            await stream.send(bytes(MAX_PART_BYTES + 1))
        assert await stream.reply() == 0


@simulated
async def test_a_slow_reader_holds_back_its_own_sender_only():
    rig, connection = await connect()
    async with connection.stream(DOWNLOAD, (40, MIB), Priority.HOARDING) as stream:
        await asyncio.sleep(60)
        assert 0 < rig.server.parts_sent * MIB <= MAX_STREAM_BYTES
        assert await download(connection, 20, MIB) == 20 * MIB
        assert len([part async for part in stream.receive()]) == 40


@simulated
async def test_many_unread_streams_stay_within_the_limit_and_let_the_foreground_pass():
    _, connection = await connect()
    uploads = asyncio.gather(*(upload(connection, 4, MIB, delay_s=100) for _ in range(70)))
    await asyncio.sleep(10)
    assert connection.bytes_sent < 64 * MIB
    assert await timed(upload(connection, 3, MAX_PART_BYTES, Priority.FOREGROUND)) < 10
    assert await uploads == [4 * MIB] * 70


@simulated
async def test_awaiting_the_reply_without_reading_does_not_hang():
    _, connection = await connect()
    async with connection.stream(DOWNLOAD, (40, MIB)) as stream:
        await stream.reply()
        with pytest.raises(RuntimeError, match="dropped"):
            await anext(stream.receive())


@simulated
async def test_a_refusal_stops_a_sender():
    _, connection = await connect(rate_bps=1e6)
    async with connection.stream(REFUSE, "over quota") as stream:
        with pytest.raises(Refused, match="over quota"):
            for _ in range(100):
                await stream.send(noise(100_000))
    assert connection.bytes_sent < 100_000


@simulated
async def test_parts_sent_before_a_refusal_arrive_before_it():
    async def handler(call, request):
        await call.send(b"first")
        raise Refused("gone")

    rig, connection = await connect()
    rig.server.service.add(CUSTOM, handler)
    async with connection.stream(CUSTOM, None) as stream:
        parts = stream.receive()
        assert await anext(parts) == b"first"
        with pytest.raises(Refused, match="gone"):
            await anext(parts)


@simulated
async def test_a_download_cut_short_does_not_look_complete():
    rig, connection = await connect(rate_bps=1e6)
    asyncio.get_running_loop().call_later(1, rig.world.cut, "server-1")
    async with connection.stream(DOWNLOAD, (100, 10_000)) as stream:
        with pytest.raises(LinkDown):
            _ = [part async for part in stream.receive()]


@simulated
async def test_an_abandoned_upload_does_not_look_complete_even_outside_the_handler():
    readers = []

    async def read(call):
        return [part async for part in call.receive()]

    async def handler(call, request):
        readers.append(asyncio.create_task(read(call)))
        await asyncio.sleep(100)

    rig, connection = await connect()
    rig.server.service.add(CUSTOM, handler)
    async with connection.stream(CUSTOM, None) as stream:
        await stream.send(b"half")
        await asyncio.sleep(1)
    with pytest.raises(LinkDown):
        await readers[0]
