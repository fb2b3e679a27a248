"""The command's end of the control socket."""

import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

from msgspec import DecodeError, Raw, ValidationError, msgpack

from cluster.commands import Failure, printable
from venus_agent.control import wire
from venus_agent.control.messages.basics import WHERE
from venus_agent.control.wire import Answer, Command, Kind, Rep, Req, Request

SILENCE_S = 30.0


class NotRunning(Failure):
    pass


class Client:
    def __init__(self, state: Path) -> None:
        self.state = state

    def ask(
        self,
        command: Command[Req, Rep],
        request: Req,
        on_note: Callable[[Any], None] | None = None,
        note_type: Any = Any,
        patience_s: float | None = SILENCE_S,
    ) -> Rep:
        """`patience_s` bounds each silence. Give None for work that takes as long as it takes."""
        body = Raw(msgpack.encode(request))
        with self._connect() as connection, connection.makefile("rb") as answers:
            connection.settimeout(patience_s)
            try:
                connection.sendall(wire.framed(Request(wire.VERSION, command.name, body)))
                while length := int.from_bytes(answers.read(wire.LENGTH_BYTES)):
                    answer = msgpack.decode(answers.read(length), type=Answer)
                    if answer.kind is Kind.REPLY:
                        return msgpack.decode(answer.body, type=command.reply_type)
                    if answer.kind is Kind.ERROR:
                        raise Failure(msgpack.decode(answer.body, type=str))
                    if on_note:
                        on_note(msgpack.decode(answer.body, type=note_type))
            except TimeoutError:
                raise Failure(f"Venus does not answer: see {self.state / 'venus.log'}") from None
            except ValidationError:
                raise Failure(wire.OTHER_RELEASE) from None
            except (ConnectionError, DecodeError):
                pass  # it was killed in mid-answer
        raise Failure(f"Venus stopped before it had answered: see {self.state / 'venus.log'}")

    def inside(self, path: str) -> bytes:
        """A path as the user gave it, from the top of the mount. Its last name is not followed.

        From outside the mount, a relative path that leads nowhere into it starts at its top.
        """
        mount = self.ask(WHERE, None).mount
        given = os.fsencode(path)
        folder, name = os.path.split(os.path.abspath(given))
        for candidate in os.path.join(os.path.realpath(folder), name), os.path.realpath(given):
            if candidate == mount or candidate.startswith(mount + b"/"):
                return candidate[len(mount) + 1 :]
        relative = os.path.normpath(given)
        is_outside = os.path.commonpath([os.getcwdb(), mount]) != mount
        if is_outside and not os.path.isabs(given) and relative.split(b"/")[0] != b"..":
            return b"" if relative == b"." else relative
        raise Failure(f"{printable(given)} is not in the mount at {printable(mount)}")

    def _connect(self) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(SILENCE_S)
        try:
            with wire.socket_path(self.state) as path:
                connection.connect(path)
        except OSError as error:
            connection.close()
            if isinstance(error, FileNotFoundError | ConnectionRefusedError):
                message = f"Venus is not running on {self.state}: start it with `venus mount DIR`"
                raise NotRunning(message) from None
            raise Failure(
                f"cannot reach Venus on {self.state}: {error.strerror or error}"
            ) from None
        return connection
