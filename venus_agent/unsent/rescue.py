"""Reading unsent work out of a state folder whose database is of no use."""

from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial

from cluster.content import index as chunk_tree
from cluster.content.compression import DamagedChunk, unpack_verified
from cluster.content.packs import Packs
from cluster.content.store import PACK_BYTES
from cluster.host import Disk
from cluster.volume.objects import Content
from venus_agent.cache.contents import NotCached
from venus_agent.cache.drafts import Draft
from venus_agent.control.messages.unsent import Member, Piece
from venus_agent.unsent.export import member_of, member_of_draft, pieces_of
from venus_agent.unsent.index import Index, Untouched, read_index


def rescued(disk: Disk) -> Iterator[Member | Piece]:
    """Like `exported`, as of the rescue index's last update. It changes nothing."""
    index = read_index(disk)
    with closing(Packs(disk, "packs", PACK_BYTES)) as packs:
        contents = _PackedContents(index, packs)
        written: set[bytes] = set()
        for note in index.drafts:
            with suppress(FileNotFoundError), closing(disk.open(f"drafts/{note.slot}")) as file:
                draft = Draft(note.slot, note.header, Untouched(file), contents)
                draft.replay()
                # With no frames, its file has gone on to serve another draft.
                if draft.frames.end and not draft.is_unlinked:
                    written.add(path := index.path(note.header.volume, note.place))
                    yield from pieces_of(member_of_draft(path, draft), draft.read)
        named = {
            index.path(volume, place): obj
            for (volume, _), obj in index.work.items()
            for place in obj.links
        }
        for path in sorted(named.keys() - written):
            obj = named[path]
            yield from pieces_of(member_of(path, obj), partial(contents.read, obj.content))


class _PackedContents:
    def __init__(self, index: Index, packs: Packs) -> None:
        self._places = index.chunks
        self._packs = packs

    def read(self, content: Content, offset: int, size: int) -> bytes:
        end = offset + size
        return b"".join(
            self._chunk(leaf.chunk)[max(offset - leaf.offset, 0) : end - leaf.offset]
            for leaf in chunk_tree.walk(content, self._chunk, offset, end)
            if not leaf.depth
        )

    def _chunk(self, chunk: bytes) -> bytes:
        if chunk not in self._places:
            raise NotCached
        try:
            return unpack_verified(chunk, self._packs.read(*self._places[chunk]))
        except OSError as error:
            raise DamagedChunk(f"a pack cannot be read: {error}") from error
