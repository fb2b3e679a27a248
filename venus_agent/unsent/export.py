"""Unsent work as a stream of tar members, under its real names."""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from cluster.content.compression import DamagedChunk
from cluster.volume.objects import Content, Kind, Object
from venus_agent.cache.contents import NotCached
from venus_agent.cache.drafts import Draft
from venus_agent.control.messages.unsent import Member, Piece
from venus_agent.errors import CommandError
from venus_agent.files.attributes import FILE_TYPES
from venus_agent.settings import MIB
from venus_agent.unsent.changes import Describer
from venus_agent.unsent.work import fids_in, place_of_draft, unsent_object
from venus_agent.venus import Venus

PIECE_BYTES = 1 * MIB

Read = Callable[[int, int], bytes]
"""Takes an offset and a size."""


def exported(venus: Venus) -> Generator[Member | Piece, None, None]:
    """Programs may go on working while this is read. A file's unsaved writes are included."""
    contents = venus.cache.contents
    sources: dict[bytes, tuple[Member, Read]] = {}
    objects: list[Object] = []
    for volume in venus.volumes:
        describer, local = Describer(venus, volume), volume.local
        for fid in dict.fromkeys(f for p in local.log.unacknowledged() for f in fids_in(p)):
            if obj := unsent_object(local, fid):
                objects.append(obj)
                for path in map(describer.path, obj.links):
                    sources[path] = member_of(path, obj), partial(contents.read, obj.content)
        for draft in venus.cache.drafts.all():
            if draft.header.volume == volume.id and not draft.is_unlinked:
                path = describer.path(place_of_draft(local, draft))
                sources[path] = member_of_draft(path, draft), _reader_of(venus, draft)

    def pinned() -> list[Content]:
        return [obj.content for obj in objects]

    # What is sent meanwhile must not be evicted before it is read.
    venus.cache.evictor.pinned.append(pinned)
    try:
        for _, (member, read) in sorted(sources.items()):
            yield from pieces_of(member, read)
    finally:
        venus.cache.evictor.pinned.remove(pinned)


def member_of(path: bytes, obj: Object) -> Member:
    target = obj.target if obj.kind is Kind.SYMLINK else b""
    return Member(path, FILE_TYPES[obj.kind] | obj.mode, obj.mtime_ns, obj.content.size, target)


def member_of_draft(path: bytes, draft: Draft) -> Member:
    return Member(path, FILE_TYPES[Kind.FILE] | draft.object.mode, draft.mtime_ns, draft.size)


def pieces_of(member: Member, read: Read) -> Iterator[Member | Piece]:
    """If reading fails, the member comes again, with its `problem`."""
    yield member
    try:
        for offset in range(0, member.size, PIECE_BYTES):
            yield Piece(read(offset, min(PIECE_BYTES, member.size - offset)))
    except (NotCached, DamagedChunk):
        yield replace(member, problem="its content is damaged")
    except CommandError as problem:
        yield replace(member, problem=str(problem))


def _reader_of(venus: Venus, draft: Draft) -> Read:
    """A small draft is read at once, because its program may end it at any moment."""
    size = draft.size
    with suppress(NotCached, DamagedChunk):
        if size <= PIECE_BYTES:
            data = draft.read(0, size)
            return lambda offset, size: data[offset : offset + size]

    def read(offset: int, wanted: int) -> bytes:
        if draft not in venus.cache.drafts.all() or draft.size < size:
            raise CommandError("it was saved meanwhile, so export again")
        return draft.read(offset, wanted)

    return read
