from random import Random

import pytest
from msgspec import msgpack
from msgspec.structs import replace

from cluster.content.chunking import chunk_id
from cluster.content.compression import DamagedChunk, pack, unpack_verified
from cluster.content.parcels import (
    MAX_PARCEL_BYTES,
    MAX_PIECES,
    MissingBase,
    Packer,
    Piece,
    Unpacker,
    open_piece,
)

NOISE = Random(1).randbytes(100_000)
TEXT = Random(2).randbytes(1500).hex().encode()
each_level = pytest.mark.parametrize("level", [0, 1, 9])


def piece_of(packer, data, base=None):
    return packer.piece(chunk_id(data), pack(data), base and (chunk_id(base), base))


def opened(piece, held=()):
    chunk, packed, size = open_piece(piece, {chunk_id(data): data for data in held}.get)
    data = unpack_verified(chunk, packed)
    assert size == len(data)
    return data


@each_level
def test_each_parcel_opens_as_it_arrives(level):
    packer, unpacker = Packer(level), Unpacker()
    for batch in [b"x", TEXT], [NOISE], [], [bytes(256 * 1024)] * 11, [TEXT + b"!"]:
        parcel = packer.parcel([piece_of(packer, data) for data in batch])
        assert [opened(piece) for piece in unpacker.pieces(parcel)] == batch


def test_a_stream_compresses_files_against_earlier_ones():
    packer = Packer(3)
    first, second = (packer.parcel([piece_of(packer, TEXT + end)]) for end in (b"1", b"2"))
    assert len(second) < len(first) / 10


@each_level
def test_an_edit_travels_as_a_delta_and_needs_its_base(level):
    edited = NOISE[:5000] + b"edit" + NOISE[5000:]
    piece = piece_of(Packer(level), edited, NOISE)
    assert len(piece.packed) < 200
    assert opened(piece, [NOISE]) == edited
    with pytest.raises(MissingBase):
        opened(piece)


@each_level
def test_a_base_that_does_not_help_is_not_needed(level):
    assert opened(piece_of(Packer(level), NOISE, TEXT)) == NOISE


def test_a_piece_with_other_bytes_is_refused():
    with pytest.raises(DamagedChunk, match="does not match"):
        opened(replace(piece_of(Packer(0), TEXT), packed=pack(b"other")))


@pytest.mark.parametrize(
    ("parcel", "cause"),
    [
        (b"", "unknown encoding"),
        (b"\7", "unknown encoding"),
        (b"\0\xc1", "malformed"),
        (b"\0" + msgpack.encode([1]), "malformed"),
        (b"\1no zstd frame", "malformed"),
        (Packer(0).parcel([Piece(b"", b"")] * (MAX_PIECES + 1)), "more than"),
        (Packer(0).parcel([Piece(b"", bytes(MAX_PARCEL_BYTES))]), "exceeds"),
        (Packer(1).parcel([Piece(b"", bytes(10 * MAX_PARCEL_BYTES))]), "exceeds"),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_a_bad_parcel_is_refused(parcel, cause):
    with pytest.raises(DamagedChunk, match=cause):
        Unpacker().pieces(parcel)
