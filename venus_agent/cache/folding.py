"""Turning a draft into content, without reading the parts of its base that it left alone."""

import asyncio
from collections.abc import Callable, Generator
from functools import cache, partial

from cluster.content.chunking import MAX_CHUNK_BYTES, MIN_CHUNK_BYTES, chunk_id, cut
from cluster.content.compression import pack
from cluster.content.index import Builder
from cluster.host import Host
from cluster.volume.objects import EMPTY, Content
from venus_agent.cache.contents import Contents
from venus_agent.cache.drafts import Draft

Chunk = tuple[bytes, bytes, int]
"""Its id, its packed bytes and its size."""
Keep = Callable[[bytes, bytes, int], None]

_WINDOW_BYTES = 4 * 1024 * 1024
_LOOKAHEAD_BYTES = 8
"""A cut depends on a few bytes after it."""
_LEAVES_PER_SLICE = 2000


def fold_now(draft: Draft, contents: Contents) -> tuple[Content, list[Chunk]]:
    """For a small draft. The caller keeps the new chunks."""
    if draft.size <= MIN_CHUNK_BYTES:
        data = draft.read(0, draft.size)
        name = chunk_id(data)
        return (Content(len(data), name), [(name, pack(data), len(data))]) if data else (EMPTY, [])
    chunks: list[Chunk] = []
    steps = _steps(draft, contents, lambda *chunk: chunks.append(chunk))
    try:
        work = next(steps)
        while True:
            work = steps.send(work() if work else [])
    except StopIteration as done:
        return done.value, chunks


async def fold(draft: Draft, contents: Contents, host: Host, keep: Keep) -> Content:
    """Hashes and compresses in a thread. The draft must not change meanwhile."""
    steps = _steps(draft, contents, keep)
    try:
        work = next(steps)
        while True:
            await asyncio.sleep(0)
            work = steps.send(await host.offload(work) if work else [])
    except StopIteration as done:
        content: Content = done.value
        return content


def _steps(
    draft: Draft, contents: Contents, keep: Keep
) -> Generator[Callable[[], list[Chunk]] | None, list[Chunk], Content]:
    """Yields work for a thread and takes its result, or yields None to let others run."""
    builder = Builder(lambda name, node: keep(name, pack(node), len(node)))
    leaves = contents.leaves(draft.base) if draft.base_end else iter(())
    leaf = next(leaves, None)
    offset = count = 0
    has_zeros = False
    while offset < draft.size:
        count += 1
        if count % _LEAVES_PER_SLICE == 0:
            yield None
        while leaf and leaf.offset < offset:
            leaf = next(leaves, None)
        untouched = draft.next_write(offset)
        same_end = untouched == draft.size == draft.base_end == draft.base.size
        inherited = min(untouched, draft.base_end) - _LOOKAHEAD_BYTES
        if leaf and leaf.offset == offset and (same_end or offset + leaf.size <= inherited):
            builder.add(leaf.chunk, leaf.size)
            offset += leaf.size
        elif offset >= draft.base_end and untouched - offset > 2 * MAX_CHUNK_BYTES:
            name, packed, size = _zeros()
            if not has_zeros:
                keep(name, packed, size)
                has_zeros = True
            builder.add(name, size)
            offset += size
        else:
            # Over a base, a short window lets the old cuts be found again soon.
            window = 2 * MAX_CHUNK_BYTES if offset < draft.base_end else _WINDOW_BYTES
            data = draft.read(offset, window)
            for name, packed, size in (yield partial(_chunks, data, offset + window >= draft.size)):
                keep(name, packed, size)
                builder.add(name, size)
                offset += size
    return builder.finish()


def _chunks(data: bytes, is_last: bool) -> list[Chunk]:
    chunks = []
    view = memoryview(data)
    for size in cut(data):
        if not is_last and len(view) < size + _LOOKAHEAD_BYTES:
            break
        chunks.append((chunk_id(view[:size]), pack(view[:size]), size))
        view = view[size:]
    return chunks


@cache
def _zeros() -> Chunk:
    return _chunks(bytes(2 * MAX_CHUNK_BYTES), is_last=False)[0]
