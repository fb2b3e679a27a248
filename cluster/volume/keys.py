"""Keys of the rows in which a volume's state is kept. The first byte says what a row holds."""

from cluster.volume.ids import ID_BYTES, Fid
from cluster.volume.objects import Place

APPLIED = b"a"
BALLOT = b"b"
CONFLICT = b"c"
ENTRY = b"e"
FROZEN = b"f"
HISTORY = b"h"
OBJECT = b"o"
PROPOSED = b"p"
REJECTED = b"r"
SNAPSHOTS = b"s"
TRACE = b"t"
USAGE = b"u"
WRITER = b"w"


def object_key(fid: Fid) -> bytes:
    return OBJECT + fid


def entry_key(place: Place) -> bytes:
    return ENTRY + place.directory + place.name


def fid_in(key: bytes) -> Fid:
    return Fid(key[1 : 1 + ID_BYTES])


def place_in(key: bytes) -> Place:
    return Place(fid_in(key), key[1 + ID_BYTES :])
