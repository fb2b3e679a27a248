"""What `venus hoard`, `venus misses` and Coda's `hoard` share: edits, walks and their reports."""

import os
import sys
from functools import partial
from typing import BinaryIO

import click

from cluster.commands import Failure, echo_json, humane_size, plural, printable
from venus_agent.cli._tables import echo_table
from venus_agent.control.client import Client
from venus_agent.control.messages import hoard
from venus_agent.control.messages.basics import WHERE
from venus_agent.control.messages.hoard import Reason, Report
from venus_agent.hoard.entries import DEFAULT_PRIORITY, Scope, parse_attributes
from venus_agent.hoard.profile import Profile, format_entry, locate_in, parse_profile, take_command
from venus_agent.text import MAX_TEXT_BYTES, TextError

_SHOWN_ROWS = 40
_NEXT_STEPS = {
    Reason.NO_ROOM: "hoard less, or mount with a larger --cache-size",
    Reason.OFFLINE: "connect, then run `venus hoard walk`",
    Reason.NOT_YET: "run `venus hoard walk`",
    Reason.DEFERRED: "run `venus hoard walk` on a better link",
    Reason.FORBIDDEN: "ask for the right to read them, or hoard less",
    Reason.FAILED: "see `venus status`",
}


def mount_of(client: Client) -> bytes:
    return client.ask(WHERE, None).mount


def attributes(_: click.Context, __: click.Parameter, word: str | None) -> tuple[int, Scope]:
    """A callback for an option or argument such as 600:d+."""
    try:
        return parse_attributes(word) if word else (DEFAULT_PRIORITY, Scope.ITSELF)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def load(client: Client, file: BinaryIO) -> None:
    try:
        data = file.read(MAX_TEXT_BYTES + 1)
        profile = parse_profile(data, partial(locate_in, mount_of(client)))
    except (TextError, OSError) as error:
        raise Failure(f"{file.name}: {error}. Nothing was changed") from None
    for note in profile.notes:
        _warn(f"{file.name}: {note}")
    apply(client, profile)


def run_line(client: Client, *words: str) -> None:
    """One command of a profile, from the command line."""
    profile, mount = Profile(), mount_of(client)
    try:
        note = take_command(profile, list(map(os.fsencode, words)), partial(locate_in, mount))
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    if note and profile == Profile():
        raise Failure(f"{note} at {printable(mount)}")
    if note:
        _warn(note)
    if profile.delete and client.ask(hoard.EDIT_HOARD, hoard.Edit(delete=profile.delete)):
        raise Failure(f"{words[1]} has no entry of its own: see `venus hoard list`")
    profile.delete.clear()
    apply(client, profile)


def apply(client: Client, profile: Profile) -> None:
    edit = hoard.Edit(profile.add, profile.delete, profile.clear, profile.automatic)
    if edit != hoard.Edit():
        for path in client.ask(hoard.EDIT_HOARD, edit):
            _warn(f"{printable(path)} had no entry to delete")
    if profile.show:
        show(client)
    if profile.walk:
        conclude(client, walk(client))
    elif profile.verify:
        conclude(client, client.ask(hoard.VERIFY_HOARD, None, patience_s=None))


def show(client: Client) -> None:
    listed, mount = client.ask(hoard.LIST_HOARD, None), mount_of(client)
    lines = [format_entry(entry, mount) for entry in listed.entries]
    for line in lines if listed.automatic else [*lines, "off"]:
        click.echo(line.encode())  # a profile is UTF-8 in any locale


def walk(client: Client) -> Report:
    if not sys.stderr.isatty():
        return client.ask(hoard.WALK_HOARD, None, patience_s=None)
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading directories", total=None)

        def on_note(note: hoard.Progress) -> None:
            if note.total_bytes:
                done, total = note.done_bytes, note.total_bytes
                bar.update(task, description="Fetching", completed=done, total=total)

        return client.ask(hoard.WALK_HOARD, None, on_note, hoard.Progress, patience_s=None)


def conclude(client: Client, report: Report, as_json: bool = False) -> None:
    """Fails unless all that is hoarded is cached."""
    if as_json:
        echo_json(report)
    else:
        _describe(report, mount_of(client))
    if report.missing:
        reasons = {missing.reason for missing in report.missing}
        reason = next(reason for reason in _NEXT_STEPS if reason in reasons)
        count = plural(len(report.missing), "hoarded path is", "hoarded paths are")
        raise Failure(f"{count} not cached ({reason}): {_NEXT_STEPS[reason]}")


def _describe(report: Report, mount: bytes) -> None:
    if report.missing:
        rows = [
            (
                str(each.priority),
                "directory" if each.size_bytes is None else humane_size(each.size_bytes),
                each.reason,
                os.path.join(mount, each.path),
            )
            for each in report.missing[:_SHOWN_ROWS]
        ]
        echo_table(("Priority", "Size", "Why", "Missing"), rows)
        if more := len(report.missing) - len(rows):
            click.echo(f"... and {more:,} more, which --json lists")
    for path in report.absent:
        _warn(f"{printable(os.path.join(mount, path))} is hoarded, but does not exist")
    size = f"{plural(report.files, 'file')}, {humane_size(report.size_bytes)}"
    if report.missing:
        click.echo(f"The hoard has {size}; the cache can keep {humane_size(report.room_bytes)}.")
    elif report.files:
        click.echo(f"All that is hoarded is cached: {size}.")
    else:
        click.echo("No files are hoarded: add some with `venus hoard add PATH d+`.")
    if report.pending_records:
        changes = plural(report.pending_records, "change is", "changes are")
        click.echo(f"{changes} only on this laptop so far: `venus sync` sends them.")


def _warn(message: str) -> None:
    click.echo(f"warning: {printable(message)}", err=True)
