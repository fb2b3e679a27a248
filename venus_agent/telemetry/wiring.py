"""Puts telemetry to work in a running Venus."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from rpc2 import LinkDown, Refused
from venus_agent.control.messages.telemetry import REPORT
from venus_agent.control.server import ControlServer
from venus_agent.errors import CommandError
from venus_agent.tasks import Worker
from venus_agent.telemetry.reporter import Reporter
from venus_agent.telemetry.sender import Sender
from venus_agent.telemetry.spool import Spool
from venus_agent.venus import Venus


class Telemetry:
    """`uptime_s` is a clock that nobody sets, and that runs on while the laptop sleeps."""

    def __init__(self, venus: Venus, uptime_s: Callable[[], float]) -> None:
        self._spool = Spool(venus.host, uptime_s)
        self._sender = Sender(venus, self._spool)
        self.reporter = Reporter(venus, self._spool, self._sender.worker.wake)
        self._tasks = [
            venus.tasks.spawn(worker.run())
            for worker in (Worker("making reports", self.reporter.look), self._sender.worker)
        ]

    async def report_now(self) -> int:
        try:
            self.reporter.report()
            return await self._sender.send_now()
        except TimeoutError:
            raise CommandError("the link is busy with files: try again later") from None
        except (LinkDown, Refused, OSError) as failure:
            raise CommandError(f"the reports did not go ({failure}): try again later") from None

    def stop(self) -> None:
        """Call it before Venus stops."""
        for task in self._tasks:
            task.cancel()
        with suppress(OSError):
            self.reporter.report()
        self._spool.close()


class _ErrorCounter(logging.Handler):
    """Only their number is reported, since a message may name a file."""

    def __init__(self, reporter: Reporter) -> None:
        super().__init__(logging.WARNING)
        self._reporter = reporter

    def emit(self, record: logging.LogRecord) -> None:
        self._reporter.errors += 1


@contextmanager
def reporting(venus: Venus, control: ControlServer) -> Iterator[None]:
    telemetry = Telemetry(venus, partial(time.clock_gettime, time.CLOCK_BOOTTIME))
    control.add(REPORT, lambda *_: telemetry.report_now())
    counter = _ErrorCounter(telemetry.reporter)
    logging.getLogger().addHandler(counter)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(counter)
        telemetry.stop()
