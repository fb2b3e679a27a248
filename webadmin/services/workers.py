"""Celery's workers and its scheduler."""

import os
import socket

from celery import signals

from webadmin.jobs.broker import Lane, app
from webadmin.jobs.run import shutting_down


def work(lane: Lane, concurrency: int) -> None:
    """Jobs mostly wait on servers and disks, so they run in threads."""
    _keep_our_logging()
    signals.worker_shutting_down.connect(lambda **_: shutting_down.set(), weak=False)
    app.Worker(
        hostname=f"{lane.name.lower()}-{os.getpid()}@{socket.gethostname()}",
        queues=[lane.value],
        pool_cls="threads",
        concurrency=concurrency,
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_heartbeat=True,
        without_mingle=True,
    ).start()


def schedule() -> None:
    _keep_our_logging()
    app.Beat(quiet=True, redirect_stdouts=False).run()


def _keep_our_logging() -> None:
    signals.setup_logging.connect(lambda **_: None, weak=False)
