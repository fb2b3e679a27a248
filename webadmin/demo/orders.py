"""What the subcommands ask of the running demo, over a socket in its folder."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from cluster.commands import Failure

SOCKET_NAME = "control.sock"


class SetLink(msgspec.Struct, tag=True):
    name: str
    setting: str
    delay_ms: float


class Partition(msgspec.Struct, tag=True):
    groups: list[list[str]]


class Heal(msgspec.Struct, tag=True):
    pass


class Stop(msgspec.Struct, tag=True):
    name: str


class Start(msgspec.Struct, tag=True):
    name: str


Order = SetLink | Partition | Heal | Stop | Start


class Outcome(msgspec.Struct):
    is_done: bool
    message: str


@contextmanager
def socket_path(folder: Path) -> Iterator[str]:
    """A socket's path may have only 107 bytes, so it is named through the open folder."""
    fd = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{fd}/{SOCKET_NAME}"
    finally:
        os.close(fd)


def send(folder: Path, order: Order) -> str:
    """Returns what was done, in words."""
    with socket.socket(socket.AF_UNIX) as demo:
        try:
            with socket_path(folder) as path:
                demo.connect(path)
        except PermissionError:
            raise Failure(f"the demo in {folder} is another user's") from None
        except OSError:
            message = f"no demo is ready in {folder}: run `codetta demo`, or name its --dir"
            raise Failure(message) from None
        try:
            demo.sendall(msgspec.json.encode(order) + b"\n")
            with demo.makefile("rb") as replies:
                outcome = msgspec.json.decode(replies.readline(), type=Outcome)
        except (OSError, msgspec.DecodeError):
            raise Failure("the demo stopped before it had answered") from None
    if not outcome.is_done:
        raise Failure(outcome.message)
    return outcome.message
