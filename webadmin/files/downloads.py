"""Sending a file to a browser, which must never show or run it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain

from django.http import StreamingHttpResponse
from django.utils.http import content_disposition_header

from cluster.commands import printable
from cluster.volume.objects import Content
from webadmin.files.link import VolumeLink
from webadmin.files.sessions import Sessions
from webadmin.inventory.models import Volume


class _Body:
    """Django closes it when the answer ends, however that is."""

    def __init__(self, pieces: Iterator[bytes], stack: ExitStack) -> None:
        self._pieces = pieces
        self.close = stack.close

    def __iter__(self) -> Iterator[bytes]:
        return self._pieces


def download(
    volume: Volume, choose: Callable[[VolumeLink], tuple[bytes, Content]]
) -> StreamingHttpResponse:
    """`choose` checks the rights, and gives a name and the content.

    A failure later in the file cuts the answer short of its stated length.
    """
    with ExitStack() as stack:
        link = VolumeLink(stack.enter_context(Sessions()), volume)
        name, content = choose(link)
        pieces = link.read(content)
        first = next(pieces, b"")
        body = _Body(chain([first], pieces), stack.pop_all())
    headers = {
        "Content-Disposition": content_disposition_header(True, printable(name)),
        "Content-Length": content.size,
        "Content-Security-Policy": "default-src 'none'; sandbox",
    }
    return StreamingHttpResponse(body, content_type="application/octet-stream", headers=headers)
