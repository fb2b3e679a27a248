"""One request per connection, answered by any number of notes and then one reply or error."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Generic, TypeVar

from msgspec import Raw, Struct, msgpack

Req = TypeVar("Req")
Rep = TypeVar("Rep")

VERSION = 1
LENGTH_BYTES = 4
MAX_REQUEST_BYTES = 64 * 1024 * 1024
OTHER_RELEASE = "the running Venus is of another release: unmount and mount again"

MOUNT_NOTE = "mounted-at"
"""A file in the state folder with the mount's path. It outlives a Venus that is killed."""


class Command(Generic[Req, Rep]):
    def __init__(self, name: str, request_type: type[Req], reply_type: type[Rep]) -> None:
        self.name = name
        self.request_type = request_type
        self.reply_type = reply_type


class Request(Struct):
    version: int
    command: str
    body: Raw


class Kind(IntEnum):
    NOTE = 0
    REPLY = 1
    ERROR = 2


class Answer(Struct):
    kind: Kind
    body: Raw


def framed(message: Request | Answer) -> bytes:
    encoded = msgpack.encode(message)
    return len(encoded).to_bytes(LENGTH_BYTES) + encoded


@contextmanager
def socket_path(state: Path, name: str = "control") -> Iterator[str]:
    """Goes through a descriptor, because a socket's path may have only 108 bytes."""
    folder = os.open(state, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{name}"
    finally:
        os.close(folder)
