from random import Random

import pytest

from cluster.content.chunking import MAX_CHUNK_BYTES, chunk_id
from cluster.content.compression import DamagedChunk
from cluster.content.index import Builder, Extent, children, distinct, extent_at, split, walk
from cluster.volume.objects import EMPTY, Content


def build(leaves, size=10):
    nodes = {}
    builder = Builder(nodes.__setitem__)
    for leaf in leaves:
        builder.add(leaf, size)
    return builder.finish(), nodes


def leaves(count):
    return [chunk_id(number.to_bytes(4)) for number in range(count)]


@pytest.mark.parametrize("size", [0, 1, 16 * 1024 + 1, 3_000_000])
def test_split_bytes_read_back(size):
    data = Random(size).randbytes(size)
    content, chunks = split(data)
    assert content.size == size
    assert b"".join(chunks[e.chunk] for e in walk(content, chunks.get) if not e.depth) == data
    assert {extent.chunk for extent in distinct(content, chunks.get)} == set(chunks)


def test_a_small_file_has_no_node():
    assert split(b"") == (EMPTY, {})
    assert split(b"text") == (Content(4, chunk_id(b"text")), {chunk_id(b"text"): b"text"})


def test_any_number_of_leaves_comes_back_in_order():
    for count in *range(1, 300), 20_000:
        content, nodes = build(leaves(count))
        found = [(e.chunk, e.offset) for e in walk(content, nodes.get) if not e.depth]
        assert found == [(leaf, 10 * index) for index, leaf in enumerate(leaves(count))]


def test_an_insertion_changes_few_nodes():
    before = leaves(20_000)
    content, old = build(before)
    _, new = build([*before[:7000], chunk_id(b"new"), *before[7000:]])
    assert len(old) > 300
    assert len(new.keys() - old.keys()) <= 2 * content.depth


def test_a_range_reads_only_the_nodes_above_it():
    content, nodes = build(leaves(20_000))
    read = []
    found = list(walk(content, lambda chunk: read.append(chunk) or nodes[chunk], 70_005, 70_010))
    assert found[-1] == Extent(leaves(20_000)[7000], 70_000, 10, 0)
    assert len(read) == content.depth


def test_an_extent_is_found_by_offset_unless_a_node_is_absent():
    content, nodes = build(leaves(1000))
    assert extent_at(content, 0, 9999, nodes.get).offset == 9990
    assert extent_at(content, 0, 10_000, nodes.get) is None
    assert extent_at(content, 0, 0, {}.get) is None


def test_an_empty_range_overlaps_nothing():
    content, nodes = build(leaves(100))
    assert list(walk(content, nodes.get, 15, 15)) == []


def test_a_repeated_part_is_met_once():
    content, nodes = build([chunk_id(b"zeros")] * 100_000, MAX_CHUNK_BYTES)
    assert len(list(distinct(content, nodes.get))) <= 2 * content.depth + 1


def line(size):
    return bytes(32) + size.to_bytes(6)


@pytest.mark.parametrize(
    ("node", "cause"),
    [
        (b"", "no list"),
        (line(10)[1:], "no list"),
        (line(1) * 257, "no list"),
        (line(0) + line(10), "impossible size"),
        (line(MAX_CHUNK_BYTES + 1), "impossible size"),
        (line(4) + line(5), "does not add up"),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_a_malformed_node_is_refused(node, cause):
    with pytest.raises(DamagedChunk, match=cause):
        children(Extent(bytes(32), 0, 10, 1), node)
