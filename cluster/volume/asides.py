"""The names under which a repair keeps further versions, the same on a laptop and in the admin."""

from collections.abc import Iterator
from itertools import count

from cluster.volume.limits import MAX_NAME_BYTES
from cluster.volume.objects import Object, Place

_MAX_SUFFIX_BYTES = 16
_MAX_DEVICE_BYTES = 64


def names_beside(place: Place, version: Object) -> Iterator[bytes]:
    """`notes.laptop-2.txt` and so on, which programs open as they do `notes.txt`."""
    stem, dot, extension = place.name.rpartition(b".")
    suffix = dot + extension
    if not stem.strip(b".") or len(suffix) > _MAX_SUFFIX_BYTES:
        stem, suffix = place.name, b""
    device = version.author.device.encode().replace(b"/", b"_")[:_MAX_DEVICE_BYTES] or b"other"
    for number in count(1):
        tail = b"." + device + (b"-%d" % number if number > 1 else b"") + suffix
        yield stem[: MAX_NAME_BYTES - len(tail)] + tail
