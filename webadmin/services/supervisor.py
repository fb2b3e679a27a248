"""Runs some of the control plane's parts, until a signal comes or one of them ends."""

import gc
import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.process import BaseProcess

from django.db import connections

from cluster.commands import Failure
from webadmin.jobs.broker import Lane, prepare_embedded
from webadmin.services import workers
from webadmin.services.lifetime import end_with
from webadmin.services.web import Web

_QUICK_THREADS = 4
_GRACE_S = 8
_STOPPING = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
_WATCHED = _STOPPING | {signal.SIGCHLD}


def supervise(web: Web | None = None, jobs: int = 0, scheduler: bool = False) -> None:
    """`jobs` is how many may run here at once. Restarting is left to whatever started us."""
    parts: dict[str, Callable[[], None]] = {}
    if web:
        parts["web server"] = web.serve
    if jobs:
        parts["worker for quick tasks"] = partial(workers.work, Lane.QUICK, _QUICK_THREADS)
        parts["worker for jobs"] = partial(workers.work, Lane.LONG, jobs)
    if scheduler:
        parts["scheduler"] = workers.schedule
    prepare_embedded()
    connections.close_all()
    gc.freeze()  # or each child would copy every page, just by collecting
    gc.enable()
    signal.pthread_sigmask(signal.SIG_BLOCK, _WATCHED)
    children: list[BaseProcess] = []
    try:
        for name, part in parts.items():
            child = multiprocessing.get_context("fork").Process(
                target=_run, args=(part, os.getpid()), name=name
            )
            child.start()
            children.append(child)
            if web:
                web.release_port()
        while signal.sigwait(_WATCHED) not in _STOPPING:
            for ended in (child for child in children if not child.is_alive()):
                raise Failure(f"the {ended.name} ended with status {ended.exitcode}: see above")
    finally:
        _stop(children)


def _run(part: Callable[[], None], parent_pid: int) -> None:
    os.setpgid(0, 0)  # Ctrl-C is for the supervisor, which passes it on in good order
    end_with(parent_pid)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _WATCHED)
    part()


def _stop(children: list[BaseProcess]) -> None:
    for child in children:
        child.terminate()
    deadline_s = time.monotonic() + _GRACE_S
    for child in children:
        child.join(max(0, deadline_s - time.monotonic()))
        child.kill()
        child.join()
