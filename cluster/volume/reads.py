"""What a transaction has read, in pieces so small that unrelated changes touch none of them."""

from enum import IntEnum
from hashlib import blake2b

from msgspec import msgpack

from cluster.volume.ids import NO_VERSION, Fid, StoreId
from cluster.volume.objects import Content, Object, Place, Value


class ReadName(Value, frozen=True, tag=1):
    place: Place
    fid: Fid | None = None
    """None if the name was absent."""


class ReadListing(Value, frozen=True, tag=2):
    fid: Fid
    fingerprint: bytes
    """The directory's `listing_fingerprint`."""


class ReadContent(Value, frozen=True, tag=3):
    fid: Fid
    content: Content
    version: StoreId = NO_VERSION
    """Bytes decide. The version only tells a server that it is behind."""


class Attribute(IntEnum):
    MODE = 1
    OWNER = 2
    SIZE = 3
    MTIME = 4
    LINKS = 5
    XATTRS = 6
    ACL = 7


class ReadAttribute(Value, frozen=True, tag=4):
    fid: Fid
    attribute: Attribute
    value: int

    @staticmethod
    def of(obj: Object, attribute: Attribute) -> "ReadAttribute":
        return ReadAttribute(obj.fid, attribute, _value_of(obj, attribute))


Read = ReadName | ReadListing | ReadContent | ReadAttribute


def subject_of(read: Read) -> Fid:
    """The object that was read. For a name, that is its directory."""
    return read.place.directory if isinstance(read, ReadName) else read.fid


def _value_of(obj: Object, attribute: Attribute) -> int:
    match attribute:
        case Attribute.MODE:
            return obj.mode
        case Attribute.OWNER:
            return obj.uid << 32 | obj.gid
        case Attribute.SIZE:
            return obj.content.size
        case Attribute.MTIME:
            return obj.mtime_ns
        case Attribute.LINKS:
            return len(obj.links) + obj.subdirectories
        case Attribute.XATTRS:
            return _digest(sorted(obj.xattrs))
        case Attribute.ACL:
            return _digest(obj.acl)


def _digest(value: object) -> int:
    return int.from_bytes(blake2b(msgpack.encode(value), digest_size=8).digest())
