"""The framing core, and a real server's answer to a peer that breaks the protocol."""

import asyncio
from types import SimpleNamespace

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from rpc2 import MAX_MESSAGE_BYTES, Connection
from rpc2.channel import Channel
from rpc2.frames import HELLO, FrameReader, Kind, header, pack, pack_number
from rpc2.limits import MAX_CALLS, MAX_FRAME_BYTES
from rpc2.procedures import encode
from tests.rpc2.rig import LAPTOP, SLEEP, UPLOAD, Handlers, simulated
from tests.simulation import clock

FRAMES = st.tuples(
    st.sampled_from(Kind),
    st.integers(0, 3),
    st.integers(0, 2) | st.integers(0, 2**40),
    st.booleans(),
    st.booleans(),
    st.binary(max_size=200),
)


def frame(kind, priority, call, more, compressed, payload):
    return header(kind, call, len(payload), priority, more, compressed) + payload


def request(call, procedure=SLEEP, kind=Kind.CALL):
    return pack(kind, call, pack_number(procedure.number) + encode(100.0))


def compressed_request(packed, call=0):
    return frame(Kind.CALL, 0, call, False, True, b"\x01" + packed)


def full_frames(kind, count, more):
    return frame(kind, 0, 0, more, False, bytes(MAX_FRAME_BYTES)) * count


def feed(data):
    """Give a fresh connection these bytes; return it and what it wrote."""
    written = bytearray()
    wire = SimpleNamespace(bytes_sent=0, bytes_received=0, is_writable=True, write=written.extend)
    wire.close = wire.abort = lambda: None
    channel = Channel(wire, LAPTOP.name, is_dialler=False, handshake_s=0)
    connection = Connection(channel, LAPTOP, Handlers().service)
    channel.receive(data)
    return connection, written


@given(st.lists(FRAMES), st.integers(1, 50))
def test_frames_survive_being_cut_anywhere(frames, step):
    data = HELLO + b"".join(frame(*fields) for fields in frames)
    reader = FrameReader()
    read = [each for at in range(0, len(data), step) for each in reader.feed(data[at : at + step])]
    assert read == frames
    assert reader.position == len(data)


BAD_INPUT = {
    "unknown kind": lambda: b"\xf0\x00\x00",
    "a frame of 1099511627776 bytes": lambda: header(Kind.CALL, 0, 2**40),
    "longer than 9 bytes": lambda: b"\x00" + b"\xff" * 20,
    "middle of a number": lambda: pack(Kind.CALL),
    "a call that was not made": lambda: pack(Kind.REPLY, 3),
    "acknowledged bytes": lambda: pack(Kind.ACK, 0, b"\x7f\x00\x00"),
    "reused the number": lambda: request(0) * 2,
    "calls at once": lambda: b"".join(map(request, range(MAX_CALLS + 1))),
    "over its limit of 1677": lambda: full_frames(Kind.CALL, 65, more=True),
    "over its limit of 4194304": lambda: (
        request(0, UPLOAD, Kind.OPEN) + full_frames(Kind.PART_UP, 17, more=True)
    ),
    "more parts than it had credit": lambda: (
        request(0, UPLOAD, Kind.OPEN) + full_frames(Kind.PART_UP, 65, more=False)
    ),
    "gave credit": lambda: request(0) + pack(Kind.CREDIT_DOWN, 0, b"\x01"),
    "does not unpack": lambda: compressed_request(b"not zstd"),
    "may unpack to more": lambda: compressed_request(
        zstandard.compress(bytes(MAX_MESSAGE_BYTES + 1))
    ),
    "requests under way": lambda: b"".join(
        compressed_request(zstandard.compress(bytes(MAX_MESSAGE_BYTES)), call) for call in range(3)
    ),
}


@pytest.mark.parametrize("cause", BAD_INPUT)
@simulated
async def test_bad_input_closes_the_connection_and_both_sides_learn_why(cause):
    connection, written = feed(HELLO + BAD_INPUT[cause]())
    assert cause in connection.close_reason
    last = list(FrameReader().feed(written))[-1]
    assert (last.kind, last.payload.decode()) == (Kind.CLOSE, connection.close_reason)


@pytest.mark.parametrize(
    ("hello", "cause"),
    [
        (b"R2\x07\x09", "needs protocol version 7 and this release speaks up to 1: upgrade"),
        (b"R2\x00\x00", "speaks protocol version 0"),
        (b"GET / HTTP/1.1", "does not speak rpc2"),
    ],
)
@simulated
async def test_a_peer_with_no_version_in_common_is_refused(hello, cause):
    assert cause in feed(hello)[0].close_reason


def test_a_newer_peer_that_still_speaks_our_version_is_accepted():
    reader = FrameReader()
    assert len(list(reader.feed(b"R2\x01\x09" + pack(Kind.PING)))) == 1
    assert reader.version == 1


@given(st.lists(FRAMES.filter(lambda fields: fields[0] is not Kind.CLOSE), max_size=8))
def test_any_frames_are_either_served_or_refused(frames):
    async def main():
        opening = HELLO + request(0, UPLOAD, Kind.OPEN)
        connection, _ = feed(opening + b"".join(frame(*fields) for fields in frames))
        await asyncio.sleep(1)
        assert connection.is_open or connection.close_reason.startswith("cannot talk to laptop-1")

    clock.run(main())
