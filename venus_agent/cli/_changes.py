"""A table of unsent changes, for `pending` and `discard`."""

from datetime import datetime

from cluster.commands import humane_size
from venus_agent.cli._tables import echo_table
from venus_agent.control.messages.unsent import Change


def local_time(iso: str) -> str:
    return datetime.fromisoformat(iso).astimezone().strftime("%Y-%m-%d %H:%M:%S")


def echo_changes(changes: list[Change], with_state: bool) -> None:
    rows = [
        (
            local_time(each.time),
            each.action,
            humane_size(each.size) if each.size else "",
            (each.path or b"/") + (b"" if each.to is None else b" -> " + each.to),
            f"{each.state}: {each.reason}" if each.reason else each.state,
        )
        for each in changes
    ]
    columns = 5 if with_state else 4
    echo_table(("When", "Change", "Size", "Path", "State")[:columns], [r[:columns] for r in rows])
