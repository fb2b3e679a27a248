import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import zstandard

from cluster.content.chunking import MAX_CHUNK_BYTES, chunk_id
from cluster.content.compression import (
    DamagedChunk,
    pack,
    pack_delta,
    unpack,
    unpack_delta,
    unpack_verified,
)

NOISE = random.Random(0).randbytes(MAX_CHUNK_BYTES)
TEXT = b"".join(b"line %d of the file\n" % n for n in range(5000))
SAMPLES = {"empty": b"", "tiny": b"a", "text": TEXT, "noise": NOISE}


@pytest.mark.parametrize("level", [1, 9])
@pytest.mark.parametrize("sample", SAMPLES)
def test_packing_round_trips_and_adds_at_most_a_byte(sample, level):
    data = SAMPLES[sample]
    packed = pack(memoryview(data), level)
    assert unpack_verified(chunk_id(data), packed) == data
    assert len(packed) <= (len(data) // 5 if data is TEXT else len(data) + 1)


def test_threads_pack_at_the_same_time():
    pieces = [TEXT[n:] for n in range(200)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda data: unpack(pack(data), len(data)), pieces)) == pieces


MALFORMED = {
    "empty": b"",
    "unknown tag": b"\x09abc",
    "not zstd": b"\x01abcdefghijkl",
    "cut short": pack(TEXT)[:-5],
    "trailing bytes": pack(TEXT) + b"x",
    "bomb": pack(bytes(20_000_000)),
    "raw and too long": b"\x00" + NOISE + b"x",
    "no size": b"\x01" + zstandard.ZstdCompressor(write_content_size=False).compress(TEXT),
    "a delta": pack_delta(TEXT, TEXT),
}


@pytest.mark.parametrize("case", MALFORMED)
def test_malformed_bytes_are_refused(case):
    with pytest.raises(DamagedChunk):
        unpack(MALFORMED[case], MAX_CHUNK_BYTES)


def test_other_content_does_not_pass_for_a_chunk():
    with pytest.raises(DamagedChunk, match="does not match its hash"):
        unpack_verified(chunk_id(b"this"), pack(b"that"))


@pytest.mark.parametrize("level", [1, 3, 9, 19])
@pytest.mark.parametrize("sample", ["text", "noise"])
def test_a_delta_costs_about_what_changed(sample, level):
    base = SAMPLES[sample]
    data = base[:50_000] + b"a new line\n" + base[50_100:]
    packed = pack_delta(data, base, level)
    assert len(packed) < 200
    assert unpack_delta(packed, base, len(data)) == data
    with pytest.raises(DamagedChunk, match="exceeds"):
        unpack_delta(packed, base, len(data) - 1)


@pytest.mark.parametrize("base", SAMPLES)
@pytest.mark.parametrize("sample", SAMPLES)
def test_any_base_will_do(sample, base):
    packed = pack_delta(SAMPLES[sample], SAMPLES[base], 3)
    assert unpack_delta(packed, SAMPLES[base], MAX_CHUNK_BYTES) == SAMPLES[sample]
