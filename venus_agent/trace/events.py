"""The trace format: a header line, then one JSON object a line. It has sizes, never content."""

import json
import math
import os
from collections.abc import Iterator
from enum import StrEnum
from typing import BinaryIO

import msgspec

VERSION = 1
HEADER = json.dumps({"format": "codetta-trace", "version": VERSION}).encode() + b"\n"
_MAX_LINE_BYTES = 64 * 1024
_MAX_FILE_BYTES = 1 << 40
_MAX_DEPTH = 256


class TraceError(ValueError):
    """The message is complete, apart from the file's name."""


class Operation(StrEnum):
    READ = "read"
    WRITE = "write"
    MKDIR = "mkdir"
    SYMLINK = "symlink"
    LINK = "link"
    RENAME = "rename"
    REMOVE = "remove"
    TOUCH = "touch"
    """Any change of attributes."""


class Event(msgspec.Struct, frozen=True, omit_defaults=True):
    """Paths are from the top of the mount, and decoded like `os.fsdecode`."""

    time_s: float
    operation: Operation
    path: str
    to: str = ""
    size: int = 0
    """Of the file at `path`: after a write, and otherwise before."""
    is_directory: bool = False
    replaced_size: int | None = None
    """Of the file that a write or a rename replaced, if there was one."""


def encode(event: Event) -> bytes:
    # msgspec's own JSON refuses the lone surrogates that stand for invalid UTF-8.
    return json.dumps(msgspec.to_builtins(event), separators=(",", ":")).encode() + b"\n"


def read(file: BinaryIO) -> Iterator[Event]:
    _check_header(file.readline(_MAX_LINE_BYTES))
    for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_BYTES), b""), 2):
        try:
            if line.strip():
                yield _checked(msgspec.convert(json.loads(line), Event))
        except (ValueError, RecursionError) as error:
            raise TraceError(f"line {number} is no event of a trace: {error}") from None


def _check_header(line: bytes) -> None:
    try:
        header = json.loads(line)
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("format") != "codetta-trace":
        raise TraceError("it is not a trace: make one with `venus trace record`")
    if header.get("version") != VERSION:
        raise TraceError(f"it is a trace of version {header.get('version')}: upgrade Codetta")


def _checked(event: Event) -> Event:
    has_target = event.operation in (Operation.LINK, Operation.RENAME)
    for path in (event.path, event.to) if has_target else (event.path,):
        names = os.fsencode(path).split(b"/")
        is_plain = all(n not in (b"", b".", b"..") and len(n) < 256 for n in names)
        if not is_plain or "\0" in path or len(names) > _MAX_DEPTH:
            raise ValueError(f"{path!r} is not a plain path from the top of the mount")
    if not all(0 <= size <= _MAX_FILE_BYTES for size in (event.size, event.replaced_size or 0)):
        raise ValueError("a size is out of range")
    if not 0 <= event.time_s < math.inf:
        raise ValueError("the time is out of range")
    return event
