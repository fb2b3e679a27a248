import json
from contextlib import suppress

import click

from cluster.commands import json_option, printable
from venus_agent.cli._changes import local_time
from venus_agent.control.client import Client
from venus_agent.control.messages.unsent import WATCH, Event

_COLOURS = {"conflict": "yellow", "unresolved": "yellow", "refused": "red"}


@click.command("watch", epilog="Example: venus watch")
@json_option
@click.pass_obj
def command(client: Client, as_json: bool) -> None:
    """Follow the link, unsent work, refusals and conflicts, until Ctrl-C.

    With --json, each event is an object on a line of its own.
    """

    def show(event: Event) -> None:
        if as_json:
            path = None if event.path is None else event.path.decode(errors="surrogateescape")
            fields = {"time": event.time, "kind": event.kind, "message": event.message}
            click.echo(json.dumps(fields | {"path": path}))
            return
        subject = "" if event.path is None else f"{printable(event.path or b'/')}: "
        clock = local_time(event.time).partition(" ")[2]
        line = f"{clock}  {event.kind:<10}  {subject}{printable(event.message)}"
        click.secho(line, fg=_COLOURS.get(event.kind))

    with suppress(KeyboardInterrupt):
        client.ask(WATCH, None, show, Event, patience_s=None)
