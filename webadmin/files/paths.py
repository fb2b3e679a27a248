"""Paths are bytes. In a URL they are percent-encoded, and on a page escaped."""

from urllib.parse import parse_qs

from django.core.exceptions import ValidationError
from django.http import HttpRequest

from cluster.commands import printable
from cluster.volume.limits import InvalidRecord, check_name

MAX_PATH_BYTES = 4096

Names = tuple[bytes, ...]


def split(path: bytes | str) -> Names:
    try:
        raw = path.encode(errors="surrogateescape") if isinstance(path, str) else path
        if len(raw) > MAX_PATH_BYTES:
            raise InvalidRecord(f"it is longer than {MAX_PATH_BYTES} bytes")
        names = tuple(filter(None, raw.split(b"/")))
        for name in names:
            check_name(name)
    except (InvalidRecord, UnicodeEncodeError) as error:
        raise ValidationError(f"That is not a path: {printable(str(error))}.") from None
    return names


def joined(names: Names) -> bytes:
    return b"/" + b"/".join(names)


def shown(names: Names) -> str:
    return printable(joined(names))


def path_in(request: HttpRequest) -> Names:
    return split(query_bytes(request, "path"))


def query_bytes(request: HttpRequest, key: str) -> bytes:
    """The query is read anew, because Django replaces bytes that are not UTF-8."""
    query: dict[str, list[str]] = parse_qs(request.META.get("QUERY_STRING", ""), encoding="latin-1")
    return query.get(key, [""])[-1].encode("latin-1", errors="replace")
