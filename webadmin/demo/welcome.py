"""What the demo prints when it is ready."""

import shlex
import shutil
import sys
from pathlib import Path

import click

from webadmin.demo.ensemble import Ensemble
from webadmin.demo.plan import ADMIN, Plan

Suggestion = tuple[str, list[str]]


def welcome(plan: Plan, ensemble: Ensemble, folder: Path | None) -> str:
    """`folder` is None if commands find the demo without being told."""
    lines = [
        "",
        click.style("Codetta is ready.", bold=True),
        "",
        f"  Admin     {plan.admin_url}",
        f"  Log in    as {ADMIN}, with the password {plan.admin_password}",
    ]
    if ensemble.mount_trouble:
        warning = f"The laptops are not mounted: {ensemble.mount_trouble}"
        lines += ["", click.style(warning, fg="yellow"), "The servers and the admin run without."]
    else:
        lines += [f"  {laptop.name:<9} {laptop.mount}" for laptop in ensemble.laptops]
    lines += ["", "Things to try, in another terminal:"]
    for number, (title, commands) in enumerate(_suggestions(plan, ensemble, folder), 1):
        lines += ["", f"  {number}. {title}"]
        lines += [click.style(f"     {command}", fg="cyan") for command in commands]
    return "\n".join([*lines, "", "Ctrl-C stops and unmounts everything."])


def _suggestions(plan: Plan, ensemble: Ensemble, folder: Path | None) -> list[Suggestion]:
    def demo(order: str) -> str:
        return f"{_program('codetta')} demo {order}" + (f" --dir {_word(folder)}" if folder else "")

    outage = (
        "Stop a server, and watch the admin notice.",
        [demo("stop server-1"), demo("start server-1")],
    )
    if ensemble.mount_trouble or not ensemble.laptops:
        return [outage]
    first, last = ensemble.laptops[0], ensemble.laptops[-1]
    here, there = _word(first.mount / "notes.txt"), _word(last.mount / "notes.txt")
    venus = f"{_program('venus')} --state {_word(first.state)}"
    tour = "Watch a two-minute story fill the dashboards.", [demo("tour")]
    leave, rejoin = demo(f"link {first.name} down"), demo("heal")
    if plan.is_direct:
        leave, rejoin = f"{venus} disconnect", f"{venus} reconnect"
    return [
        ("Save on one laptop, and read on the other.", [f"echo hello > {here}", f"cat {there}"]),
        (
            "Work offline. The change travels by itself when the link returns.",
            [leave, f"echo from the train >> {here}", f"{venus} status", rejoin],
        ),
        outage,
        *([tour] if first is not last and not plan.is_direct else []),
    ]


def _program(name: str) -> str:
    """As it must be typed, since `make demo` leaves the virtual environment off the PATH."""
    beside = Path(sys.executable).with_name(name)
    return name if shutil.which(name) == str(beside) or not beside.exists() else _word(beside)


def _word(path: Path) -> str:
    if path.is_relative_to(Path.cwd()):
        relative = str(path.relative_to(Path.cwd()))
        return shlex.quote(relative if relative[0] != "-" else f"./{relative}")
    return shlex.quote(str(path))
