"""How file content moves. Stream parts are parcels (`cluster.content.parcels`)."""

from types import NoneType

from cluster.volume.ids import Fid
from cluster.volume.objects import Content, Place, Value
from rpc2 import Procedure

MAX_CHUNKS_PER_CALL = 4096


class FileVersion(Value, frozen=True):
    """A client never asks for a bare hash: the server checks that it may read this file.

    The content may be the object's own, a version or the base of the conflict at `place`, one in
    the history of `place` or of the object's present names, its tombstone's, or a snapshot's.
    """

    fid: Fid
    place: Place
    content: Content
    snapshot: str = ""


class Want(Value, frozen=True):
    """One chunk, by where it is in the file's tree."""

    depth: int
    offset: int
    base_offset: int | None = None
    """Where the chunk to make a delta against is in the base, at the same depth or its root."""


class FileWants(Value, frozen=True):
    version: FileVersion
    wants: tuple[Want, ...]
    base: Content | None = None
    """An earlier version of the file that the client has. Ignored unless it may read it."""


class Fetch(Value, frozen=True):
    volume: int
    files: tuple[FileWants, ...]
    level: int = 0
    """How hard to compress."""


FETCH = Procedure(20, "fetch", Fetch, tuple[tuple[int, str], ...])
"""Streams the chunks, then gives the index and refusal code of each file it could not serve."""


class FindMissing(Value, frozen=True):
    volume: int
    chunks: bytes
    """Their ids, joined."""


FIND_MISSING = Procedure(21, "find_missing", FindMissing, bytes)
"""Gives a byte per chunk, 1 if the server lacks it. Having a node says nothing of its children."""


class Upload(Value, frozen=True):
    volume: int


UPLOAD = Procedure(22, "upload", Upload, NoneType)
"""Each parcel is kept as it arrives, for a day at least, so that a cut upload resumes."""
