"""Whether a caller may read some content: it must belong to a file that they may read."""

from collections.abc import Iterator

from cluster.protocol import refusals
from cluster.protocol.transfer import FileVersion
from cluster.server.serving.listings import absence
from cluster.server.serving.sight import Sight
from cluster.volume import acl
from cluster.volume.objects import Content, Object


def refusal_to_read(sight: Sight, version: FileVersion) -> str | None:
    """The refusal code, or None if the caller may read the version."""
    is_held = False
    for content, is_readable in _versions(sight, version):
        if content == version.content:
            if is_readable:
                return None
            is_held = True
    # Whoever may not read the directory must not learn from the code whether a guess was right.
    if is_held or not sight.may(version.place.directory, acl.READ):
        return refusals.FORBIDDEN
    return absence(sight.state, version.fid).code


def _versions(sight: Sight, version: FileVersion) -> Iterator[tuple[Content, bool]]:
    """Everything that the request could mean, the likeliest first."""
    state = sight.state

    def of(obj: Object) -> tuple[Content, bool]:
        return obj.content, sight.may_read(obj)

    places = [version.place]
    if obj := state.object(version.fid):
        yield of(obj)
        places += obj.links
    if (trace := state.trace(version.fid)) and trace.remains:
        yield of(trace.remains)
        places += trace.remains.links
    if trace and trace.moved_from:
        places.append(trace.moved_from)
    for place in dict.fromkeys(places):
        is_readable = sight.may(place.directory, acl.READ)
        if entry := state.entry(place):
            yield from map(of, filter(None, map(state.object, entry.contenders)))
            if entry.conflict and entry.conflict.base:
                yield entry.conflict.base, is_readable
        if place.name:
            yield from ((past.object.content, is_readable) for past in state.history(place))
