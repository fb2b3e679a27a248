import os
import re
import select
import sys
import termios
import time
from contextlib import suppress

import click

from cluster.commands import humane_duration, humane_size, plural, printable
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages.links import ADVISE, ANSWER, Answer, Question

_NUMBERS = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?", re.ASCII)


@click.command("advise", epilog="Example: venus advise")
@click.pass_obj
def command(client: Client) -> None:
    """Ask before long fetches on a weak link, until Ctrl-C.

    The higher a file's hoard priority, the longer a fetch may take without a question. Without an
    answer, or without this command, fetches go ahead.
    """

    def on_note(question: Question | None) -> None:
        if question is None:
            click.echo("Venus will ask here before a long fetch. Ctrl-C ends that.")
        elif not ((answer := _ask(question)) and client.ask(ANSWER, answer)):
            click.echo("\nNo answer in time, so the fetch goes ahead.")

    with suppress(KeyboardInterrupt, EOFError):
        client.ask(ADVISE, None, on_note, Question | None, patience_s=None)


def _ask(question: Question) -> Answer | None:
    if sys.stdin.isatty():
        termios.tcflush(sys.stdin, termios.TCIFLUSH)  # a late answer to the last question
    prompt = _show(question)
    until_s = time.monotonic() + question.timeout_s
    while True:
        click.echo(prompt, nl=False)
        if (line := _read_line(until_s)) is None:
            return None
        if answer := understand(line, question):
            return answer


def _show(question: Question) -> str:
    """Gives the prompt."""
    if not question.is_walk:
        (item,) = question.items
        cost = f"{humane_size(item.size_bytes)}, up to {humane_duration(item.fetch_s)}"
        click.echo(f"\nA program wants {printable(item.path)} ({cost}).")
        return "Fetch it? [Y/n] "
    click.echo(f"\nThe hoard walk would fetch {plural(len(question.items), 'large file')}:")
    rows = [
        (str(n), str(i.priority), humane_size(i.size_bytes), humane_duration(i.fetch_s), i.path)
        for n, i in enumerate(question.items, 1)
    ]
    echo_table(("#", "Priority", "Size", "Up to", "Path"), rows)
    return "Fetch which? [ALL, none, numbers such as 1 3-5, or later: on a good link] "


def understand(line: str, question: Question) -> Answer | None:
    words = line.lower().replace(",", " ").split()
    count = len(question.items)
    if words in ([], ["y"], ["yes"], ["a"], ["all"]):
        return Answer(question.id, list(range(count)))
    if words in (["n"], ["no"], ["none"], ["l"], ["later"]):
        return Answer(question.id, [], until_connected=words[0].startswith("l"))
    chosen: set[int] = set()
    for word in words:
        match = _NUMBERS.fullmatch(word)
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= count:
            return None
        chosen.update(range(int(match[1]) - 1, int(match[2] or match[1])))
    return Answer(question.id, sorted(chosen))


def _read_line(until_s: float) -> str | None:
    """Unbuffered, so that `select` tells the truth about answers that come through a pipe."""
    line = b""
    while select.select([sys.stdin], [], [], max(until_s - time.monotonic(), 0))[0]:
        if not (byte := os.read(sys.stdin.fileno(), 1)):
            raise EOFError
        if byte == b"\n":
            return line.decode(errors="replace")
        line += byte
    return None
