"""A command's side of `venus run` and `venus txn repair`: it does each run that Venus asks for."""

import os
import sys
from collections.abc import Sequence
from typing import TypeVar

from cluster.commands import Failure
from venus_agent.control.client import Client
from venus_agent.control.messages.transactions import Invocation, Launch, Summary
from venus_agent.control.wire import Command
from venus_agent.transactions import launch

Req = TypeVar("Req")


def invocation_of(command: Sequence[str], state: os.PathLike[str]) -> Invocation:
    """As this process would run it. `VENUS_STATE` lets it, or its resolver, find Venus."""
    os.umask(umask := os.umask(0o077))
    try:
        directory = os.getcwdb()
    except OSError as error:
        raise Failure(f"cannot tell the working directory: {error.strerror}") from None
    environment = {**os.environb, b"VENUS_STATE": os.fsencode(state)}
    return Invocation(tuple(map(os.fsencode, command)), directory, environment, umask)


def attend(client: Client, command: Command[Req, Summary], request: Req) -> tuple[Summary, int]:
    """Gives what became of the transaction, and the exit status of its last run here."""
    statuses = []

    def run(order: Launch) -> None:
        if order.is_rerun:
            print(
                f"venus: the input of transaction {order.transaction} changed; running it again",
                file=sys.stderr,
            )
        try:
            statuses.append(launch.run(client.state, order))
        except OSError as error:
            raise Failure(f"cannot start the command: {error.strerror}") from None

    summary = client.ask(command, request, run, Launch, patience_s=None)
    return summary, statuses[-1]
