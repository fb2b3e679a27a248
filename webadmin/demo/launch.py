"""From the options of `codetta demo` to a running demo."""

import asyncio
import os
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path

import click

from cluster.commands import Failure, plural
from cluster.host.lock import FolderBusy, lock_folder
from webadmin.demo.conductor import Conductor
from webadmin.demo.ensemble import SUMMARY_NAME
from webadmin.demo.plan import ADMIN, Plan, load_plan, log_of, new_plan, save_plan, state_of
from webadmin.demo.welcome import welcome


@dataclass(frozen=True)
class Options:
    """What is None stays as in the last run."""

    servers: int | None
    laptops: int | None
    port: int | None
    direct: bool
    shared: bool


def launch(folder: Path, options: Options, is_default_folder: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if load_plan(folder) is None and (folder / SUMMARY_NAME).exists():
            raise Failure(f"{folder / SUMMARY_NAME} is not a demo's own: choose another --dir")
        lock = lock_folder(folder, "demo")
        state_of(folder, ADMIN).parent.mkdir(0o700, exist_ok=True)
        log_of(folder, ADMIN).parent.mkdir(0o700, exist_ok=True)
    except FolderBusy as busy:
        raise Failure(f"{busy}: stop that one, or choose another --dir") from None
    except OSError as error:
        raise Failure(f"cannot use {folder}: {error.strerror}; choose another --dir") from None
    with lock, _removed_at_exit(folder / SUMMARY_NAME):
        plan = _plan(folder, options)
        save_plan(folder, plan)
        members = f"{plural(plan.server_count, 'server')} and {plural(plan.laptop_count, 'laptop')}"
        click.echo(f"Starting the admin, {members} in {folder} ...")
        named_folder = None if is_default_folder else folder
        conductor = Conductor(folder, plan)
        asyncio.run(conductor.run(lambda up: click.echo(welcome(plan, up, named_folder))))
    click.echo("\nEverything is stopped and unmounted. Run it again to find your files.")


def _removed_at_exit(path: Path) -> "subprocess.Popen[bytes]":
    """Scripts take `demo.json` to mean that the demo runs, so it must go even after SIGKILL."""
    path.unlink(missing_ok=True)
    script = 'read -r _; rm -f -- "$0"'  # the pipe ends when we do
    return subprocess.Popen(
        ["/bin/sh", "-c", script, path], stdin=subprocess.PIPE, start_new_session=True
    )


def _plan(folder: Path, options: Options) -> Plan:
    earlier = load_plan(folder)
    if earlier and options.servers not in (None, earlier.server_count):
        raise Failure(
            f"the demo in {folder} has {plural(earlier.server_count, 'server')}: "
            "leave out --servers, or choose another --dir"
        )
    plan = earlier or new_plan()
    plan.server_count = options.servers or plan.server_count
    plan.laptop_count = plan.laptop_count if options.laptops is None else options.laptops
    plan.is_direct, plan.is_shared = options.direct, options.shared
    plan.port = _free_port(plan.port if options.port is None else options.port)
    return plan


def _free_port(port: int) -> int:
    try:
        with socket.create_server(("127.0.0.1", port)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise Failure(f"cannot use port {port}: {cause}; try --port 0 for a free one") from None
