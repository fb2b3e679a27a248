import itertools
import random

from cluster.content.chunking import MAX_CHUNK_BYTES, MIN_CHUNK_BYTES, chunk_id, cut

DATA = random.Random(0).randbytes(2_000_000)


def ids(data):
    bounds = itertools.pairwise(itertools.accumulate(cut(data), initial=0))
    return {chunk_id(memoryview(data)[start:end]) for start, end in bounds}


def test_ids_are_blake3():
    assert chunk_id(b"").hex().startswith("af1349b9f5f9a1a6a0404dea36dcc949")


def test_small_input_is_one_chunk_or_none():
    assert (cut(b""), cut(b"abc")) == ([], [3])


def test_chunks_cover_the_data_within_their_limits():
    lengths = cut(DATA)
    assert sum(lengths) == len(DATA)
    assert all(MIN_CHUNK_BYTES <= length <= MAX_CHUNK_BYTES for length in lengths[:-1])
    assert max(cut(bytes(1_000_000))) == MAX_CHUNK_BYTES


def test_cutting_resumes_at_any_boundary():
    lengths = cut(DATA)
    for index, start in enumerate(itertools.accumulate(lengths, initial=0)):
        assert cut(memoryview(DATA)[start:]) == lengths[index:]


def test_an_insertion_changes_one_chunk():
    assert len(ids(DATA[:900_000] + b"inserted" + DATA[900_000:]) - ids(DATA)) == 1
